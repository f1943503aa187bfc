"""From features to heights on a grid, with NumPy and SciPy alone: all that the plugin and the command share."""
