"""Agents that start from a rule: the weights of `link-index`, with a small network on top."""
