"""Objects and clusters as plain state machines: events in; state changes and results out.

Nothing here reads a clock, a file or a socket, so `run`, `replay` and `demo` share all of it.
"""
