"""Searches that are too slow to deploy, and show how much room the others leave."""
