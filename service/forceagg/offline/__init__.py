"""The service's processing with no broker, for files and for Python programs."""
