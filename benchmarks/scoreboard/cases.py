"""Benchmark cases: a real DEM is sampled as people sample terrain, and kept as the truth."""

from __future__ import annotations

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import contourpy
import geopandas
import numpy as np
import rasterio
import shapely
from scipy import ndimage


def data_file(name: str) -> Path:
    """Return the path of a DEM in the folder that RBFPU_DATA names, or exit with a message that names the file."""
    cure = "docs/accuracy.md says where to get it."
    if not (folder := os.environ.get("RBFPU_DATA")):
        raise SystemExit(f"Set RBFPU_DATA to the folder that holds {name}. {cure}")
    if not (path := Path(folder, name)).is_file():
        raise SystemExit(f"{path} is missing. {cure}")
    return path


@dataclass(frozen=True)
class Terrain:
    """A north-up window of a DEM, with square cells."""

    z: np.ndarray
    west: float
    north: float
    cell: float
    crs: str

    @classmethod
    def read(cls, name: str, row: int, col: int, rows: int, cols: int) -> Terrain:
        """Read the window of `rows` x `cols` cells whose north-west cell is at `row` and `col`."""
        with rasterio.open(data_file(f"dem/{name}")) as dem:
            z = dem.read(1, window=((row, row + rows), (col, col + cols)), masked=True)
            west, north = dem.transform * (col, row)
            if z.mask.any():
                raise ValueError(f"{name}: the window has nodata cells")
            return cls(z.data.astype(float), round(west), round(north), round(dem.res[0]), dem.crs.to_string())

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        rows, cols = self.z.shape
        return self.west, self.north - rows * self.cell, self.west + cols * self.cell, self.north

    def to_map(self, col_row: np.ndarray) -> np.ndarray:
        """Return the x and y of fractional columns and rows, where (0, 0) is the first cell's centre."""
        return (self.west, self.north) + (col_row + 0.5) * (self.cell, -self.cell)

    @cached_property
    def centres(self) -> np.ndarray:
        row, col = np.indices(self.z.shape)
        return self.to_map(np.column_stack([col.ravel(), row.ravel()]))

    def points_at(self, col_row: np.ndarray, noise: np.ndarray | float = 0.0) -> geopandas.GeoDataFrame:
        """Return a layer of points whose heights are interpolated from the DEM, plus `noise`."""
        z = ndimage.map_coordinates(self.z, col_row.T[::-1], order=3, mode="nearest") + noise
        return geopandas.GeoDataFrame({"elev": z}, geometry=shapely.points(self.to_map(col_row)), crs=self.crs)


def contours(terrain: Terrain, interval: float) -> geopandas.GeoDataFrame:
    """Contour lines, generalised to a fifth of a cell."""
    tracer = contourpy.contour_generator(z=terrain.z + 1e-3)  # integer DEMs would tie with the levels
    levels = np.arange(np.ceil(terrain.z.min() / interval), terrain.z.max() / interval) * interval
    rows = [
        (level, shapely.LineString(terrain.to_map(line)).simplify(0.2 * terrain.cell))
        for level in levels
        for line in tracer.lines(level)
        if len(line) > 4
    ]
    return geopandas.GeoDataFrame(rows, columns=["elev", "geometry"], crs=terrain.crs)


def survey(terrain: Terrain, count: int, seed: int, noise: float = 0.0) -> geopandas.GeoDataFrame:
    """Scattered points whose density varies about a hundredfold; `noise` is their standard error."""
    rng = np.random.default_rng(seed)
    field = ndimage.gaussian_filter(rng.normal(size=terrain.z.shape), min(terrain.z.shape) / 14)
    density = np.exp(1.1 * field / field.std()).ravel()
    cells = rng.choice(density.size, count, p=density / density.sum())
    last = np.array(terrain.z.shape[::-1]) - 1
    col_row = np.column_stack(np.unravel_index(cells, terrain.z.shape)[::-1]) + rng.uniform(-0.5, 0.5, (count, 2))
    return terrain.points_at(np.clip(col_row, 0, last), rng.normal(0, noise, count))


def tracks(terrain: Terrain, gap: float, seed: int, noise: float) -> geopandas.GeoDataFrame:
    """Wandering sounding lines `gap` cells apart, with cross lines, read about once a cell."""
    rng = np.random.default_rng(seed)
    last = np.array(terrain.z.shape[::-1]) - 1
    lines = []
    for axis, spacing in ((0, gap), (1, 4 * gap)):
        along = np.arange(0, last[axis], 0.8)
        for offset in np.arange(spacing / 2, last[1 - axis], spacing):
            drift = ndimage.gaussian_filter1d(rng.normal(size=along.size), 25)
            line = np.column_stack([along, offset + drift / drift.std() * gap / 6])
            lines.append(line[:, ::-1] if axis else line)
    col_row = np.concatenate(lines)
    col_row = col_row[((col_row >= 0) & (col_row <= last)).all(axis=1)]
    return terrain.points_at(col_row, rng.normal(0, noise, len(col_row)))


@dataclass(frozen=True)
class Case:
    """An input layer, with its heights in the field "elev", and the terrain that it was sampled from."""

    name: str
    terrain: Terrain
    layer: geopandas.GeoDataFrame

    @cached_property
    def xyz(self) -> np.ndarray:
        """The layer as points, for tools that take no lines: a vertex at least every three cells."""
        geometry = shapely.segmentize(self.layer.geometry.values, 3 * self.terrain.cell)
        xy, feature = shapely.get_coordinates(geometry, return_index=True)
        _, first = np.unique(xy.round(3), axis=0, return_index=True)
        return np.column_stack([xy, self.layer["elev"].to_numpy()[feature]])[np.sort(first)]

    @cached_property
    def scored(self) -> np.ndarray:
        """The cells that count: those inside the data's convex hull."""
        hull = shapely.multipoints(self.xyz[:, :2]).convex_hull.buffer(-0.5 * self.terrain.cell)
        return shapely.contains_xy(hull, *self.terrain.centres.T).reshape(self.terrain.z.shape)

    def rmse(self, dem: np.ndarray) -> float:
        return float(np.sqrt(np.mean((dem - self.terrain.z)[self.scored] ** 2)))


def all_cases() -> list[Case]:
    """Return the twelve cases on which the constants were chosen."""
    alpine = Terrain.read("alpine_tirol_5m.tif", 420, 60, 400, 260)
    mountain = Terrain.read("mountain_bigtujunga_30m.tif", 100, 300, 300, 300)
    hills = Terrain.read("hilly_slovenia_lidar_1m.tif", 50, 550, 400, 400)
    river = Terrain.read("floodplain_elbe_1m.tif", 100, 200, 400, 400)
    kettles = Terrain.read("depressions_lidar_1m.tif", 0, 0, 400, 400)
    return [
        Case("contours-alpine", alpine, contours(alpine, 25)),
        Case("contours-mountain", mountain, contours(mountain, 50)),
        Case("contours-hills", hills, contours(hills, 2.5)),
        Case("contours-river", river, contours(river, 1)),
        Case("contours-kettles", kettles, contours(kettles, 2)),
        Case("survey-alpine", alpine, survey(alpine, 6000, seed=1)),
        Case("survey-mountain", mountain, survey(mountain, 8000, seed=2)),
        Case("survey-hills", hills, survey(hills, 6000, seed=3)),
        Case("survey-river", river, survey(river, 6000, seed=4)),
        Case("noisy-kettles", kettles, survey(kettles, 8000, seed=5, noise=0.3)),
        Case("tracks-river", river, tracks(river, 16, seed=6, noise=0.05)),
        Case("tracks-mountain", mountain, tracks(mountain, 10, seed=7, noise=2.0)),
    ]
