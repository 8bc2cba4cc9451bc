"""Reading the state topic, and taking a partition over from its last owner. Start at restore.py."""
