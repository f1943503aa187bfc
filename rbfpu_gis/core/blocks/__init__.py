"""Fitting a map block by block, so that memory does not grow with the map.

The data is first written to a `store` on disk. What the whole map shares, such as the cell size, is learnt from a
sample (`settings`, `outline`). The map is cut into rectangular blocks (`layout`), and each is fitted (`fit`) to the
data in and around it (`surroundings`). Neighbouring blocks overlap a little, and are blended (`blend`).
"""
