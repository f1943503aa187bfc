"""What each kind of input says about the ground.

Each kind has a module or a folder here with a subclass of `base.Constraint`, and a line in `assemble.make_constraints`.
"""
