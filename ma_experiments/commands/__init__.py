"""The command line: a module with a `main(arguments, prog)` for each command, and their flags."""
