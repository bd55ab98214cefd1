"""Helpers that know nothing of radio: checks, files, seeds, text and type names."""
