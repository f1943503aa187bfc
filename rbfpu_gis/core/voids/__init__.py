"""Filling the voids of an existing DEM. A front end calls `fill.plan_fill`."""
