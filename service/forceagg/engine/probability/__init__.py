"""The chance of each template, and each member's role. Start at inference.py."""
