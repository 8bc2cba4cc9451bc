"""What the commands print: progress, warnings, tables and reports."""
