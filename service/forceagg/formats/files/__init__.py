"""From a file to its records: JSON, tables and what else a feed may hold."""
