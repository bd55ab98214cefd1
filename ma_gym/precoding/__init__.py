"""From channels to rates: zero-forcing, power allocation and what users receive."""
