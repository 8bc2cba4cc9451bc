"""The `forceagg` command, one file a subcommand. Slow imports wait until a subcommand runs."""
