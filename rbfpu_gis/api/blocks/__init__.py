"""Making a DEM block by block through a temporary folder, for a seamless batch and for a large `dem` alike.

`size` decides whether to use blocks, `index` reads the inputs into the folder, and `prepare` settles what the blocks
share. `dem` runs those steps for one DEM, and `batch.in_blocks` for map sheets. The method is in `core.blocks`.
"""
