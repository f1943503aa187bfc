"""Whole jobs: two layers of different kinds over one piece of ground, which is kept as the truth.

The ground is real. The road, the river bed and the cliff are cut into it by formula.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import contourpy
import geopandas
import numpy as np
import rasterio
import shapely
import shapely.ops
from scipy import ndimage

from .cases import Case, Terrain, contours, data_file, survey
from .water import flood

#: Each terrain's file in terrain/test, and the side of the blocks of cells that are averaged into one.
TERRAINS = {
    "gabilan": ("hills_gabilan_1m.tif", 3),
    "eno": ("hills_eno-nc_9.2m.tif", 1),
    "piru": ("badlands_piru-ca_9.1m.tif", 1),
    "loess": ("badlands_nebraska-loess-table_2m.tif", 2),
    "moldavia": ("farmland_moldavia-gullies_5m.tif", 1),
    "carrizo": ("desert_carrizo_2m.tif", 1),
    "duebendorf": ("glacial_duebendorf_10m.tif", 1),
    "willapa": ("landslide_willapa-wa_0.91m.tif", 2),
}


@dataclass(frozen=True)
class Job(Case):
    """A case with a second, `extra` layer. If `focus` is given, only the cells in that mask count.

    A job of the kind "voids" has no extra layer. Void fillers get its terrain as a raster that lacks the `focus`.
    """

    extra: geopandas.GeoDataFrame | None
    focus: np.ndarray | None = field(default=None, repr=False)

    @property
    def kind(self) -> str:
        return self.name.split("-")[0]

    @property
    def extra_role(self) -> str | None:
        """The role in which rbfpu gets the extra layer, or None if that is left to be guessed."""
        return {"cliff": "cliffs", "streams": "streams", "sections": "streams"}.get(self.kind)

    @property
    def extra_has_heights(self) -> bool:
        """Whether the extra layer is 3D. If not, it is no input for the general peers."""
        return self.extra is not None and bool(self.extra.has_z.all())

    @cached_property
    def xyz(self) -> np.ndarray:
        """What peers get: every vertex that has a height, at most a cell and a half apart on a 3D line."""
        xyz = Case.xyz.func(self)
        if self.extra_has_heights:
            more = shapely.get_coordinates(self.extra.segmentize(1.5 * self.terrain.cell), include_z=True)
            xyz = np.vstack([xyz, more])
        return xyz[np.sort(np.unique(xyz[:, :2].round(3), axis=0, return_index=True)[1])]

    @cached_property
    def scored(self) -> np.ndarray:
        if self.kind == "voids":
            return self.focus
        inside = Case(self.name, self.terrain, self.layer).scored
        return inside if self.focus is None else inside & self.focus

    def write_with_voids(self, path: Path) -> None:
        """Write the terrain as a GeoTIFF that has nodata in the `focus`."""
        z, west, north, cell = self.terrain.z, self.terrain.west, self.terrain.north, self.terrain.cell
        corner = rasterio.Affine(cell, 0, west, 0, -cell, north)
        with rasterio.open(path, "w", "GTiff", *z.shape[::-1], 1, self.terrain.crs, corner, "float32", -9999) as raster:
            raster.write(np.where(self.focus, -9999, z).astype("float32"), 1)


def window(name: str, block: int, side: int = 280) -> Terrain:
    """The middle of a DEM, averaged over `block` x `block` cells, in a stand-in CRS."""
    path = data_file(f"terrain/test/{name}")
    with rasterio.open(path) as raster:
        z, cell = raster.read(1, masked=True).astype(float).filled(np.nan), max(1, round(raster.res[0]))
    rows, cols = (min(side, length // block) for length in z.shape)
    top, left = (z.shape[0] - rows * block) // 2, (z.shape[1] - cols * block) // 2
    z = z[top : top + rows * block, left : left + cols * block].reshape(rows, block, cols, block).mean(axis=(1, 3))
    if np.isnan(z).any():
        raise ValueError(f"{path}: the window has nodata cells")
    return Terrain(z, 500_000, 5_000_000, cell * block, "EPSG:32632")


def col_row(terrain: Terrain, xy: np.ndarray) -> np.ndarray:
    """The inverse of `Terrain.to_map`."""
    return (xy - (terrain.west, terrain.north)) / (terrain.cell, -terrain.cell) - 0.5


def _layer(terrain: Terrain, geometry: list[shapely.Geometry]) -> geopandas.GeoDataFrame:
    return geopandas.GeoDataFrame(geometry=geometry, crs=terrain.crs)


def _height(terrain: Terrain, xy: np.ndarray, z: np.ndarray | None = None) -> np.ndarray:
    return ndimage.map_coordinates(terrain.z if z is None else z, col_row(terrain, xy).T[::-1], order=1, mode="nearest")


def usual_interval(terrain: Terrain) -> float:
    """A round contour interval that leaves about eight cells between contours."""
    return float(f"{8 * np.hypot(*np.gradient(terrain.z)).mean():.1g}")


def _flow_lines(terrain: Terrain, z: np.ndarray, least_cells: int) -> list[shapely.LineString]:
    """The reaches that drain at least so many cells of `z`, generalised to 0.7 of a cell."""
    _, drained, receiver = (array.ravel() for array in flood(z))
    cells = np.flatnonzero((drained > least_cells) & (receiver >= 0))
    steps = shapely.linestrings(np.stack([terrain.centres[cells], terrain.centres[receiver[cells]]], axis=1))
    reaches = shapely.line_merge(shapely.multilinestrings(steps), directed=True)
    return [reach.simplify(0.7 * terrain.cell) for reach in reaches.geoms]


def _winding(terrain: Terrain, swing: float, waves: float) -> shapely.LineString:
    """A line from west to east, a little past both edges."""
    rows, cols = terrain.z.shape
    share = np.linspace(-0.05, 1.05, 400)
    across = np.sin(2 * np.pi * waves * share) + 0.3 * np.sin(2 * np.pi * 1.7 * waves * share + 1)
    return shapely.LineString(terrain.to_map(np.column_stack([share * cols, rows * (0.5 + swing * across)])))


def along_and_across(terrain: Terrain, line: shapely.LineString) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's distance along the line and to the left of it, in cells."""
    along = shapely.line_locate_point(line, shapely.points(terrain.centres))
    back, foot, ahead = (
        shapely.get_coordinates(shapely.line_interpolate_point(line, np.maximum(0, along + step)))
        for step in (-1, 0, 1)
    )
    (dx, dy), (ox, oy) = (ahead - back).T, (terrain.centres - foot).T
    across = np.sign(dx * oy - dy * ox) * np.hypot(ox, oy)
    return along.reshape(terrain.z.shape) / terrain.cell, across.reshape(terrain.z.shape) / terrain.cell


def _profile(terrain: Terrain, line: shapely.LineString, along: np.ndarray, smoothing: float) -> np.ndarray:
    """The ground under the line, smoothed over so many cells, at the distances `along`."""
    stations = np.arange(0, line.length / terrain.cell)
    xy = shapely.get_coordinates(shapely.line_interpolate_point(line, stations * terrain.cell))
    return np.interp(along, stations, ndimage.gaussian_filter1d(_height(terrain, xy), smoothing, mode="nearest"))


def _clipped(terrain: Terrain, line: shapely.LineString) -> list[shapely.LineString]:
    frame = shapely.box(*terrain.bounds).buffer(-terrain.cell, join_style="mitre")
    return [part for part in shapely.get_parts(line.intersection(frame)) if part.length > 3 * terrain.cell]


def structure(name: str, terrain: Terrain, seed: int) -> Job:
    """A survey, and the valley and ridge lines in 3D."""
    lines = _flow_lines(terrain, terrain.z, 400) + _flow_lines(terrain, -terrain.z, 800)
    vertices = (shapely.get_coordinates(line.segmentize(3 * terrain.cell)) for line in lines)
    draped = [shapely.LineString(np.column_stack([xy, _height(terrain, xy)])) for xy in vertices]
    return Job(f"structure-{name}", terrain, survey(terrain, 2500, seed), _layer(terrain, draped))


def road(name: str, terrain: Terrain, seed: int) -> Job:
    """A survey of a road in cut and fill, with its edges and the toes and tops of its banks in 3D."""
    axis, half_width = _winding(terrain, 0.15, 1.0), 6.0
    along, across = along_and_across(terrain, axis)
    batter = 3 * np.hypot(*np.gradient(terrain.z)).mean()

    def lift(distance: np.ndarray) -> np.ndarray:
        """The road's height above the smoothed ground, so that cut and fill alternate."""
        return 8 * batter * np.sin(distance / 45)

    level, room = _profile(terrain, axis, along, 25) + lift(along), batter * (np.abs(across) - half_width)
    built = replace(terrain, z=np.clip(terrain.z, level - room.clip(0), level + room.clip(0)))
    lines = []
    for side in (-1, 1):
        for edge in _clipped(terrain, axis.offset_curve(side * half_width * terrain.cell)):
            xy = shapely.get_coordinates(
                shapely.line_interpolate_point(edge, np.arange(0, edge.length, 4 * terrain.cell))
            )
            distance = shapely.line_locate_point(axis, shapely.points(xy)) / terrain.cell
            lines.append(np.column_stack([xy, _profile(terrain, axis, distance, 25) + lift(distance)]))
    for toe in contourpy.contour_generator(z=np.abs(terrain.z - level) - room).lines(0):
        if len(toe) > 12:
            xy = terrain.to_map(toe[::4])
            lines.append(np.column_stack([xy, _height(terrain, xy)]))
    near = ndimage.binary_dilation(built.z != terrain.z, iterations=10)
    return Job(
        f"road-{name}", built, survey(built, 1500, seed), _layer(terrain, [*map(shapely.LineString, lines)]), near
    )


def topo_map(name: str, terrain: Terrain, seed: int) -> Job:
    """Contours with gaps where their labels stood, and the summits as spot heights."""
    rng, whole, rows = np.random.default_rng(seed), contours(terrain, usual_interval(terrain)), []
    for level, line in zip(whole["elev"], whole.geometry, strict=True):
        start, gap = 0.0, 8 * terrain.cell
        while start < line.length - terrain.cell:
            stop = start + rng.uniform(40, 200) * terrain.cell
            rows.append((level, shapely.ops.substring(line, start, stop)))
            start = stop + gap
    row, col = np.nonzero((terrain.z == ndimage.maximum_filter(terrain.z, 21))[3:-3, 3:-3])
    spots = np.column_stack([terrain.to_map(np.column_stack([col, row]) + 3), terrain.z[row + 3, col + 3]])
    broken = geopandas.GeoDataFrame(rows, columns=["elev", "geometry"], crs=terrain.crs)
    return Job(f"map-{name}", terrain, broken, _layer(terrain, list(shapely.points(spots))))


def streams(name: str, terrain: Terrain, seed: int) -> Job:
    """Contours, and streams without heights, a third of which are drawn uphill."""
    rng = np.random.default_rng(seed)
    lines = [line.reverse() if rng.random() < 1 / 3 else line for line in _flow_lines(terrain, terrain.z, 300)]
    return Job(f"streams-{name}", terrain, contours(terrain, usual_interval(terrain)), _layer(terrain, lines))


def sections(name: str, terrain: Terrain, seed: int) -> Job:
    """Cross-sections of a winding river, about one and a half widths apart, and its centre line without heights."""
    rng, axis = np.random.default_rng(seed), _winding(terrain, 0.13, 1.5)
    along, across = along_and_across(terrain, axis)
    half_width, depth = 10 + 1.5 * np.sin(along / 37), 0.5 * terrain.cell * (4 + np.sin(along / 23))
    u = np.clip(across / half_width, -1, 1)
    bed = depth * (1 - u**2) * (1 + 0.6 * u * np.sin(along / 30))
    roughness = terrain.z - ndimage.gaussian_filter(terrain.z, 8)
    river = replace(
        terrain, z=100 - 0.002 * terrain.cell * along - bed + 0.05 * terrain.cell * roughness / roughness.std()
    )
    points = []
    for station in np.cumsum(rng.uniform(24, 36, int(axis.length / terrain.cell / 30))) * terrain.cell:
        here, ahead = (np.array(axis.interpolate(station + step).coords[0]) for step in (-1, 1))
        normal = (ahead - here)[::-1] * (-1, 1) / max(np.hypot(*(ahead - here)), 1e-9)
        points.append(col_row(terrain, here + np.arange(-20, 20.1, 1.5)[:, None] * terrain.cell * normal))
    points = np.vstack(points)
    points = points[((points >= 0) & (points <= np.array(terrain.z.shape[::-1]) - 1)).all(axis=1)]
    return Job(f"sections-{name}", river, river.points_at(points), _layer(terrain, [axis]), np.abs(across) < 14)


def cliff(name: str, terrain: Terrain, seed: int) -> Job:
    """A survey across a cliff that dies out at both ends, and its line without heights."""
    axis = _winding(terrain, 0.1, 1.0)
    along, across = along_and_across(terrain, axis)
    share = np.clip((along * terrain.cell / axis.length - 0.15) / 0.7, 0, 1)
    height = 40 * np.hypot(*np.gradient(terrain.z)).mean() * np.sin(np.pi * share)
    broken = replace(terrain, z=terrain.z + height * (across < 0) * np.exp(-((across / 90) ** 2)))
    points = survey(terrain, 5000, seed)
    points = points[points.distance(axis) > 1.5 * terrain.cell]
    xy = shapely.get_coordinates(points.geometry)
    points = points.assign(elev=points["elev"] + _height(terrain, xy, broken.z - terrain.z))
    line = shapely.ops.substring(axis, 0.15, 0.85, normalized=True)
    return Job(f"cliff-{name}", broken, points, _layer(terrain, [line]), (np.abs(across) > 1) & (np.abs(across) < 25))


def voids(name: str, terrain: Terrain, seed: int) -> Job:
    """A DEM with a tenth of its cells missing, in holes of many sizes. The layer has the cells within 8 of a hole."""
    rng = np.random.default_rng(seed)
    noise = sum(size * ndimage.gaussian_filter(rng.normal(size=terrain.z.shape), size) for size in (3, 9))
    holes = np.pad(noise[10:-10, 10:-10] > np.quantile(noise, 0.89), 10)
    rim = ndimage.binary_dilation(holes, iterations=8) & ~holes
    return Job(f"voids-{name}", terrain, terrain.points_at(np.argwhere(rim)[:, ::-1].astype(float)), None, holes)


def all_jobs() -> list[Job]:
    """Return every job, named KIND-TERRAIN."""
    ground = {name: window(file, block) for name, (file, block) in TERRAINS.items()}
    plan = {
        structure: ("gabilan", "eno", "piru", "loess"),
        road: ("moldavia", "duebendorf", "willapa"),
        topo_map: ("gabilan", "piru", "duebendorf", "willapa"),
        streams: ("gabilan", "eno", "loess", "carrizo"),
        sections: ("moldavia", "carrizo"),
        cliff: ("eno", "willapa"),
        voids: ("piru", "loess", "duebendorf"),
    }
    return [make(name, ground[name], seed) for make, names in plan.items() for seed, name in enumerate(names)]
