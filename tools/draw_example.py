"""Draw the README's picture: the example data, and the DEM and error map that rbfpu makes of it.

Usage: python tools/draw_example.py
"""

from __future__ import annotations

from pathlib import Path

import geopandas
import numpy as np
from matplotlib import colormaps, colors, pyplot

from rbfpu_gis import make_dem

ROOT = Path(__file__).resolve().parent.parent
PICTURE = ROOT / "docs" / "images" / "example.jpg"
#: The DEM's cell size in metres, which is about one pixel of the picture.
CELL = 5


def main() -> None:
    contours, spots = (
        geopandas.read_file(ROOT / "examples" / f"{name}.geojson") for name in ("contours", "spot_heights")
    )
    dem = make_dem([contours, spots], resolution=CELL, uncertainty=True)
    west, south, east, north = dem.bounds
    extent = (west, east, south, north)

    figure, (inputs, heights, errors) = pyplot.subplots(1, 3, figsize=(12, 3.05), dpi=100, layout="constrained")
    contours.plot(ax=inputs, color="saddlebrown", linewidth=0.6)
    spots.plot(ax=inputs, color="black", marker="^", markersize=14)
    land = colors.ListedColormap(colormaps["gist_earth"](np.linspace(0.4, 0.95, 256)))
    z = np.ma.masked_invalid(dem.array)
    relief = colors.LightSource().shade(z, land, blend_mode="overlay", vert_exag=2, dx=CELL, dy=CELL)
    heights.imshow(relief, extent=extent)
    figure.colorbar(errors.imshow(dem.uncertainty, extent=extent, cmap="Purples", vmin=0), shrink=0.85)
    for axis, title in (
        (inputs, "Contours and spot heights"),
        (heights, "The DEM"),
        (errors, "Its standard error (m)"),
    ):
        axis.set(title=title, xlim=(west, east), ylim=(south, north), xticks=[], yticks=[], xlabel="", ylabel="")

    figure.savefig(PICTURE, pil_kwargs={"quality": 88, "subsampling": 0, "optimize": True})


if __name__ == "__main__":
    main()
