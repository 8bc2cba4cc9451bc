"""HTTP: the operators' routes, and the analysts' view."""
