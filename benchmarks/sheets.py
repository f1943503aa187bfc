"""Cut each of the scoreboard's contour maps into 4 x 4 sheets, and compare their seamless batch with the whole map.

RBFPU_DATA names the folder of DEMs, which docs/accuracy.md lists.
"""

from __future__ import annotations

import tempfile
import time
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import rasterio
import shapely
from scoreboard.cases import Case, all_cases

from rbfpu_gis import batch, make_dem


def compare(case: Case, folder: Path) -> None:
    """Print how the DEM from a case's sheets differs from that of the whole, and its processor time over that."""
    west, south, east, north = case.terrain.bounds
    for number, (xs, ys) in enumerate(
        product(pairwise(np.linspace(west, east, 5)), pairwise(np.linspace(south, north, 5)))
    ):
        if len(sheet := case.layer.clip(shapely.box(xs[0], ys[0], xs[1], ys[1]), keep_geom_type=True)):
            sheet.to_file(folder / f"{number}.gpkg")
    grid = {"bounds": case.terrain.bounds, "resolution": case.terrain.cell, "extrapolate": True}
    make_dem(case.layer, **grid)  # This loads the libraries, so that neither of the timed runs has to.
    start = time.process_time()
    whole = make_dem(case.layer, **grid)
    middle = time.process_time()
    with rasterio.open(batch(folder, folder / "out", seamless=True, **grid).mosaic) as mosaic:
        times, joined = (time.process_time() - middle) / (middle - start), mosaic.read(1)
    difference = np.sqrt(np.mean((joined - whole.array)[case.scored] ** 2)) / whole.summary["contour_interval"]
    print(f"{case.name:20} RMSE over the whole map's {case.rmse(joined) / case.rmse(whole.array):.3f}, ", end="")
    print(f"RMS difference {difference:.1%} of the interval, {times:.1f} times the processor time", flush=True)


if __name__ == "__main__":
    for each in all_cases():
        if each.name.startswith("contours"):
            with tempfile.TemporaryDirectory() as name:
                compare(each, Path(name))
