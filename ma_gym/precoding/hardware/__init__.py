"""The hardware of a modular array: one radio chain, and one amplifier, for each module."""
