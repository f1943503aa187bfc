"""Everything between reading features and writing cells. It needs only NumPy and SciPy, so the plugin bundles it."""
