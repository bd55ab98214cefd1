"""The commands that each answer one question with a table and a plot."""
