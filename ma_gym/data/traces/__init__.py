"""Traces of frames or packets: reading them as they are published, and what they then hold."""
