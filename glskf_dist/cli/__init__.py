"""The `glskf` command, one module a subcommand."""
