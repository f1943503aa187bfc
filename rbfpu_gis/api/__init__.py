"""The Python functions `make_dem`, `batch` and `validate`, which connect the readers and writers to the core."""
