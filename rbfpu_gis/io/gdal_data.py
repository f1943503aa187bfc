"""Keeping rasterio on its own data files when another program has set PROJ_LIB or GDAL_DATA for the whole machine.

PostGIS and OSGeo4W do that on Windows. Their proj.db is of another version, with which rasterio writes a CRS without
its code, or fails. The wheels of pyproj and pyogrio prefer their own files anyway.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import rasterio

#: The variables that rasterio obeys, and the folder within its wheel that each would replace.
_FOLDERS = {"PROJ_LIB": "proj_data", "PROJ_DATA": "proj_data", "GDAL_DATA": "gdal_data"}

_lock = threading.Lock()
#: The values of the variables while they are hidden.
_hidden: dict[str, str] = {}
#: The number of open `gdal_environment` blocks, in all threads.
_users = 0

#: Bytes of GDAL's block cache, which by default grows to 5% of the machine's memory.
CACHE = 64 * 2**20


@contextmanager
def gdal_environment(**settings: Any) -> Iterator[None]:
    """Open a `rasterio.Env` with these `settings`, in which a wheel of rasterio uses the data files that it came with.

    rasterio reads the variables again whenever it opens a file, so they are hidden until the last such block ends.
    Then they return, since the caller may start the program that needs them.
    """
    global _users
    with _lock:
        _users += 1
        for name, folder in _FOLDERS.items():
            if name in os.environ and (Path(rasterio.__file__).parent / folder).is_dir():
                _hidden[name] = os.environ.pop(name)
    try:
        with rasterio.Env(**settings):
            yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                os.environ.update(_hidden)
                _hidden.clear()
