"""Schedulers for hybrid beamforming, where the first users decide who else can be served."""
