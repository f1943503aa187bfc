"""Contours: the ground is at their level along them, and between their levels between them."""
