"""Every stored byte: the state topic and the internal topic. docs/state.md lists the formats."""
