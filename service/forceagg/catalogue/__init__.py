"""The catalogue: its file, its names and its checks."""
