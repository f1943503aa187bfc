"""The learned correction between contours, which docs/refinement.md describes."""
