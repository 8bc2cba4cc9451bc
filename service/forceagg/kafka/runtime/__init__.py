"""The loop that polls, processes and commits. Start at supervisor.py."""
