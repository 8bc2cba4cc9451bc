"""The second stage, keyed by cluster: members, scoring and publishing. Start at processor.py."""
