"""Streams: the ground falls along them, rises to both sides, and changes less along them than across."""
