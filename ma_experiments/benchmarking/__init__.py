"""Policies on lists of named settings: the benchmark, and the studies that are made with it."""
