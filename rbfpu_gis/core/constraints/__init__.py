"""What each kind of input says about the ground. Each kind has a module or a folder here."""
