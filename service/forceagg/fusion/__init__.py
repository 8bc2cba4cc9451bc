"""Objects and clusters as state machines: records in; state changes and results out.

Nothing here reads a clock, a file or a socket, so `run`, `replay` and `demo` share all of it.
Start at ingest.py, then task.py. docs/architecture.md follows one report through it.
"""
