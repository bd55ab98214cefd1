"""The command line: the commands, their flags and help, and what they print."""
