"""How results are shown: tables, plots, and their style."""
