"""Coordinate reference systems: what the core needs of them, and checks that coordinates suit theirs."""
