"""The Python functions `make_dem`, `fill_dem`, `batch` and `validate`, which run the pipeline on files."""
