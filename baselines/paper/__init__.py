"""The schedulers that the paper compares: RSS, FLS, SUS, DBS and Greedy."""
