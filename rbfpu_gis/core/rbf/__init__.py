"""RBF partition-of-unity interpolation, with NumPy and SciPy alone. It knows nothing of GIS."""
