"""Radial basis function partition-of-unity interpolation of scattered data, in any dimension.

It needs only NumPy and SciPy. `model` has the public class, and `interpolant` is what the rest of the package uses.
"""
