"""From other people's bytes to the contract's events. Start at reader.py."""
