"""One field at a time: its name, and its value as people and programs write it."""
