"""The Python functions `make_dem`, `fill_dem`, `batch` and `validate`, which connect the files to the core."""
