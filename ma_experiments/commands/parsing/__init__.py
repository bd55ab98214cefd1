"""From dataclasses of options and settings to flags and their help."""
