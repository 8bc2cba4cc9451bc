"""From a record's bytes to its messages. Each outside format that wraps ours has a file."""
