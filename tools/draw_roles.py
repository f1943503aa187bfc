"""Draw a picture of each role for docs/roles.md: the data, and the DEM without the role and with it.

Usage: python tools/draw_roles.py

The ground is made by formula, on a square of 100 m.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import contourpy
import numpy as np
import shapely
from geopandas import GeoDataFrame
from matplotlib import colormaps, colors, pyplot

from rbfpu_gis import DataWarning, Input, make_dem

FOLDER = Path(__file__).resolve().parent.parent / "docs" / "images" / "roles"
#: The DEM's cell size in metres, which is about one pixel of the picture.
CELL = 0.4
AXIS = np.linspace(0, 100, 201)
Ground = Callable[[Any, Any], np.ndarray]


@dataclass(frozen=True)
class Example:
    """The `layer` that has the role, the `others` that it joins, and further `options` of `make_dem`."""

    layer: GeoDataFrame
    others: GeoDataFrame | None = None
    options: dict[str, Any] = field(default_factory=dict)


def hills(x: Any, y: Any) -> np.ndarray:
    return 20 + 0.08 * y + 4 * np.sin(x / 14) * np.cos(y / 19) + 9 * np.exp(-((x - 65) ** 2 + (y - 60) ** 2) / 400)


def winding(along: Any) -> np.ndarray:
    return 50 + 12 * np.sin(along / 20)


def road(x: Any, y: Any) -> np.ndarray:
    """An embankment that is 10 m wide on top, and 22 m at its foot."""
    weight = np.clip((11 - abs(y - winding(x))) / 6, 0, 1)
    return (1 - weight) * hills(x, y) + weight * (33 + 0.03 * x)


def scarp(x: Any, y: Any) -> np.ndarray:
    return hills(x, y) + 14 * (y > winding(x)) * np.sin(np.pi * np.clip((x - 10) / 80, 0, 1)) * np.exp((50 - y) / 60)


def river(x: Any, y: Any) -> np.ndarray:
    """A channel that is 16 m wide, in a plain."""
    return 20 + 0.02 * y - 4 * np.maximum(0, 1 - ((x - winding(y)) / 8) ** 2)


def basin(x: Any, y: Any) -> np.ndarray:
    """A lake's bed, which is below zero within the shore."""
    return 12 * (np.hypot((x - 50) / 44, (y - winding(x)) / 30) ** 2 - 1)


def layer(shapes: Any, **fields: Any) -> GeoDataFrame:
    return GeoDataFrame(fields, geometry=list(shapes), crs=32633)


def survey(ground: Ground, count: int) -> GeoDataFrame:
    corners = [(0, 0), (0, 100), (100, 0), (100, 100)]
    xy = np.vstack([np.random.default_rng(1).uniform(0, 100, (count, 2)), corners])
    return layer(shapely.points(xy), elev=ground(*xy.T))


def tracer(ground: Ground) -> contourpy.ContourGenerator:
    return contourpy.contour_generator(AXIS, AXIS, ground(*np.meshgrid(AXIS, AXIS)))


def contours(ground: Ground, interval: float) -> GeoDataFrame:
    traced = [(level, line) for level in np.arange(0, 60, interval) for line in tracer(ground).lines(level)]
    return layer([shapely.LineString(line) for _, line in traced], elev=[level for level, _ in traced])


def bands(ground: Ground, interval: float) -> GeoDataFrame:
    polygons, levels = [], []
    for level in np.arange(0, 60, interval):
        for points, offsets in zip(*tracer(ground).filled(level, level + interval), strict=True):
            outer, *holes = np.split(points, offsets[1:-1])
            polygons.append(shapely.Polygon(outer, holes))
            levels.append(level)
    return layer(polygons, elev_min=levels, elev_max=np.add(levels, interval))


def draped(ground: Ground, x: np.ndarray, y: np.ndarray) -> shapely.LineString:
    return shapely.LineString(np.column_stack([x, y, ground(x, y)]))


def examples() -> dict[str, Example]:
    along, middle = AXIS[::5], AXIS[20:181:5]
    edges = layer([draped(road, along, winding(along) + offset) for offset in (-11, -5, 5, 11)])
    corners = survey(hills, 40)
    faces = shapely.delaunay_triangles(shapely.multipoints(np.column_stack([corners.get_coordinates(), corners.elev])))
    soundings = survey(basin, 120).query("elev < -3")
    across, y = np.meshgrid(np.arange(-24, 25, 1.5), np.arange(2, 100, 24))
    x = winding(y) + across
    sections = layer(shapely.points(x, y).ravel(), elev=river(x, y).ravel())
    hollow = next(line for line in tracer(hills).lines(22.2) if shapely.Polygon(line).contains(shapely.Point(22, 58)))
    return {
        "points": Example(survey(hills, 120)),
        "contours": Example(contours(hills, 2)),
        "bands": Example(bands(hills, 3)),
        "tin": Example(layer(faces.geoms)),
        "breaklines": Example(edges, survey(road, 150)),
        "cliffs": Example(layer([shapely.LineString(np.column_stack([middle, winding(middle)]))]), survey(scarp, 250)),
        "streams": Example(layer([shapely.LineString(np.column_stack([winding(along), along]))]), sections),
        "sinks": Example(layer([shapely.Point(22, 55).buffer(15)]), survey(hills, 20), {"drainage": True}),
        "lakes": Example(layer([shapely.Polygon(hollow)]), survey(hills, 120)),
        "shoreline": Example(layer([shapely.Polygon(tracer(basin).lines(0)[0])]), soundings),
        "boundary": Example(
            layer([shapely.Point(50, 50).buffer(45) - shapely.box(20, 35, 40, 55)]), survey(hills, 120)
        ),
    }


def draw(role: str, example: Example) -> None:
    others = [] if example.others is None else [example.others]
    runs = {"Without": others, f"With {role}": [*others, Input(example.layer, role=role)]}
    runs = runs if others else {"The DEM": runs[f"With {role}"]}
    grid = {"bounds": (0, 0, 100, 100), "resolution": CELL}
    dems = {title: make_dem(inputs, **grid, **example.options).array for title, inputs in runs.items()}
    low, high = np.nanpercentile(list(dems.values()), (0, 100))
    land = colors.ListedColormap(colormaps["gist_earth"](np.linspace(0.15 if low < 0 else 0.4, 0.95, 256)))

    size = (2.4 * (1 + len(dems)), 2.7)
    figure, (data, *panels) = pyplot.subplots(1, 1 + len(dems), figsize=size, dpi=100, layout="constrained")
    for other in others:
        other.plot(ax=data, color="grey", markersize=3, linewidth=0.6)
    example.layer.plot(ax=data, markersize=3, linewidth=1, **_colours(example.layer))
    for panel, z in zip(panels, dems.values(), strict=True):
        shaded = colors.LightSource().shade(np.ma.masked_invalid(z), land, None, "overlay", low, high, 2, CELL, CELL)
        panel.imshow(shaded, extent=(0, 100, 0, 100))
        panel.contour(z[::-1], np.linspace(low, high, 16), colors="black", linewidths=0.25, extent=(0, 100, 0, 100))
    for panel, title in zip((data, *panels), ("The data", *dems), strict=True):
        panel.set(title=title, xlim=(0, 100), ylim=(0, 100), xticks=[], yticks=[], xlabel="", ylabel="")
    figure.savefig(FOLDER / f"{role}.jpg", pil_kwargs={"quality": 82, "optimize": True})


def _colours(shapes: GeoDataFrame) -> dict[str, Any]:
    if "elev_min" in shapes:
        return {"column": "elev_min", "cmap": "Reds"}
    return {"facecolor": (0.9, 0.1, 0.2, 0.12), "edgecolor": "crimson"} if shapes.area.any() else {"color": "crimson"}


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    for name, item in examples().items():
        draw(name, item)
