"""Training the learned correction between contours. `tools/train_refinement.py` is the command."""
