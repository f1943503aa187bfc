"""Readers that turn files and data in memory into layers of features."""
