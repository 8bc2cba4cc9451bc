"""The public formats, and the only place where outside input is judged."""
