"""The first stage, keyed by object: reports, positions and assignments. Start at processor.py."""
