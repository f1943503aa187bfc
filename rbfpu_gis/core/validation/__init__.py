"""Measuring a DEM's errors, at checkpoints or at data that is held out."""
