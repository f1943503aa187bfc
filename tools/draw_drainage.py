"""Draw the picture of docs/drainage.md: the example's ponds and flow, without and with streams and drainage.

Usage: python tools/draw_drainage.py
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pyflwdir
from matplotlib import colors, pyplot

from rbfpu_gis import make_dem

ROOT = Path(__file__).resolve().parent.parent
PICTURE = ROOT / "docs" / "images" / "drainage.jpg"
#: The DEM's cell size in metres.
CELL = 5
#: The least number of cells that must drain through a cell for it to be drawn as a stream.
MIN_CATCHMENT = 1500
#: The least depth of water, in metres, that is drawn as a pond.
MIN_DEPTH = 0.001
#: The height that stands for nodata in pyflwdir.
NODATA = -9999.0


def main() -> None:
    inputs = [ROOT / "examples" / f"{name}.geojson" for name in ("contours", "spot_heights")]
    water = {"streams": ROOT / "examples" / "streams.geojson", "drainage": True}
    figure, axes = pyplot.subplots(1, 2, figsize=(11, 4.4), dpi=100, layout="constrained")
    for axis, title, options in zip(axes, ("Without", "With --streams and --drainage"), ({}, water), strict=True):
        z = np.ma.masked_invalid(make_dem(inputs, resolution=CELL, **options).array.astype(float))
        filled, directions = pyflwdir.dem.fill_depressions(z.filled(NODATA), nodata=NODATA)
        is_stream = pyflwdir.from_array(directions, ftype="d8").upstream_area() >= MIN_CATCHMENT
        picture = pyplot.cm.gray(colors.LightSource().hillshade(z, vert_exag=2, dx=CELL, dy=CELL) * 0.7 + 0.3)
        picture[is_stream] = colors.to_rgba("royalblue")
        picture[filled - z.filled(NODATA) > MIN_DEPTH] = colors.to_rgba("orangered")
        axis.imshow(picture)
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig(PICTURE, pil_kwargs={"quality": 88, "subsampling": 0, "optimize": True})


if __name__ == "__main__":
    main()
