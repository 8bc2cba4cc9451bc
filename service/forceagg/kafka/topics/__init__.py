"""Creating, checking and watching the topics."""
