"""The `hotset` command: one module for each subcommand."""
