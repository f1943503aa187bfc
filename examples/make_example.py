"""Write the example data: an invented landscape of 2 x 1.5 km in UTM zone 33N, as a survey would deliver it.

Usage: python examples/make_example.py [FOLDER]
"""

from __future__ import annotations

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from contourpy import contour_generator
from scipy.ndimage import gaussian_filter1d, maximum_filter

WEST, SOUTH, WIDTH, HEIGHT = 500_000, 5_200_000, 2000, 1500
CRS = "urn:ogc:def:crs:EPSG::32633"
INTERVAL = 10
#: Cell size, in metres, of the grid of true heights that the contours are traced from.
STEP = 5
#: Greatest distance, in metres, between a simplified contour and the traced one.
TOLERANCE = 0.5
#: Each hill's distance east and north of the south-west corner, its height and its radius, in metres.
HILLS = ((450, 1100, 120, 330), (1050, 1230, 75, 220), (1600, 1080, 95, 280), (600, 200, 60, 260), (1550, 170, 45, 200))
#: How far east of that corner the river starts, in metres.
DIVIDE = 560
#: How far east and north of it each brook starts.
SPRINGS = ((800, 1120), (1290, 1150), (1150, 150))

Feature = tuple[shapely.Geometry, float | None]


def ground(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The true heights: hills with spurs and gullies, on both sides of a winding valley."""
    east, north = x - WEST, y - SOUTH
    hills = sum(rise * np.exp(-((east - e) ** 2 + (north - n) ** 2) / radius**2) for e, n, rise, radius in HILLS)
    from_stream = north - 600 - 110 * np.sin(east / 230)
    spurs = np.sin(east / 67 + 2 * np.sin(north / 190)) + np.sin(north / 83 - east / 140)
    return 430 - 0.022 * east + 0.07 * np.hypot(from_stream, 40) + hills * (1 + 0.07 * spurs) + 1.5 * spurs


def contours(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list[Feature]:
    tracer = contour_generator(x, y, z, line_type="Separate")
    levels = range(INTERVAL * int(z.min() // INTERVAL + 1), int(z.max()) + 1, INTERVAL)
    return [(shapely.LineString(line).simplify(TOLERANCE), level) for level in levels for line in tracer.lines(level)]


def summits(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list[Feature]:
    is_top = z == maximum_filter(z, size=21, mode="constant", cval=np.inf)
    return [(shapely.Point(e, n), round(h, 1)) for e, n, h in zip(x[is_top], y[is_top], z[is_top], strict=True)]


def streams(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> list[Feature]:
    """The river along the lowest ground of the valley, and a brook that runs down to it from each spring."""
    in_valley = np.abs(y - SOUTH - 600) < 150
    floor = gaussian_filter1d(y[np.where(in_valley, z, np.inf).argmin(axis=0), 0], 3)
    river = shapely.LineString(np.column_stack([x[0], floor])[x[0] >= WEST + DIVIDE]).simplify(TOLERANCE)
    lines = [river]
    for east, north in SPRINGS:
        path = [np.array([WEST + east, SOUTH + north], float)]
        while river.distance(shapely.Point(path[-1])) > 4 * STEP:
            e, n = path[-1]
            downhill = np.array([ground(e - 1, n) - ground(e + 1, n), ground(e, n - 1) - ground(e, n + 1)])
            path.append(path[-1] + STEP * downhill / np.hypot(*downhill))
        mouth = shapely.shortest_line(shapely.Point(path[-1]), river).coords[1]
        lines.append(shapely.LineString([*path, mouth]).simplify(TOLERANCE))
    return [(line, None) for line in lines]


def cut(features: list[Feature], west: float, south: float) -> list[Feature]:
    """Clip the features to the quarter of the map that has this south-west corner."""
    sheet = shapely.box(west, south, west + WIDTH / 2, south + HEIGHT / 2)
    parts = [(part, level) for line, level in features for part in shapely.get_parts(line & sheet)]
    return [(part, level) for part, level in parts if part.length > 0]


def write_geojson(path: Path, features: list[Feature]) -> None:
    def record(shape: shapely.Geometry, height: float | None) -> dict[str, Any]:
        geometry = shapely.geometry.mapping(shapely.transform(shape, lambda xy: xy.round(1)))
        return {
            "type": "Feature",
            "properties": {} if height is None else {"ELEV": float(height)},
            "geometry": geometry,
        }

    head = {"type": "FeatureCollection", "crs": {"type": "name", "properties": {"name": CRS}}}
    rows = ",\n".join(json.dumps(record(*feature), separators=(",", ":")) for feature in features)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f'{json.dumps(head)[:-1]}, "features": [\n{rows}\n]}}\n', newline="\n")


def main(folder: Path) -> None:
    x, y = np.meshgrid(WEST + np.arange(0.0, WIDTH + 1, STEP), SOUTH + np.arange(0.0, HEIGHT + 1, STEP))
    z = ground(x, y)
    lines = contours(x, y, z)
    write_geojson(folder / "contours.geojson", lines)
    write_geojson(folder / "spot_heights.geojson", summits(x, y, z))
    write_geojson(folder / "streams.geojson", streams(x, y, z))
    for row, south in (("south", SOUTH), ("north", SOUTH + HEIGHT / 2)):
        for column, west in (("west", WEST), ("east", WEST + WIDTH / 2)):
            write_geojson(folder / "sheets" / f"{row}_{column}.geojson", cut(lines, west, south))
    places = np.random.default_rng(1).uniform((WEST + 50, SOUTH + 50), (x.max() - 50, y.max() - 50), (60, 2))
    table = np.column_stack([places, ground(*places.T)])
    np.savetxt(folder / "checkpoints.csv", table, "%.2f", ",", header="easting,northing,elev", comments="")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent)
