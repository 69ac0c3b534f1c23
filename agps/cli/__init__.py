"""This package is the `agps` command. Each module beside `main` is one subcommand, or something that they share."""
