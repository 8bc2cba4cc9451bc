"""The stored form of state, and of events between partitions. docs/state.md describes it."""
