"""Whole-process time and memory on synthetic ground, beside GMT, SciPy and GRASS where they are installed.

python benchmarks/speed.py [small] [breaklines] [large] [huge] [fill] [tiles] [cluster] [county]

These time 100,000 points, the same with 1,000 breaklines, 1,000,000 points and 10,000,000, filling the voids of a DEM
of 10,000 x 10,000 cells, and the LiDAR tiles of `tiles.py`. All run by default, and `huge` runs `large` too, to compare
with. It needs Linux or macOS, and the machine to itself. It ends with an error if a figure misses its target.
"""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import rasterio
import tiles
from measure import check, field, measure, print_ratio
from scipy import ndimage

#: The most of GMT's time for a million points, and for 100,000 on NumPy alone. Neither may have a larger RMSE than GMT.
LARGE_TARGET, NUMPY_TARGET = 0.15, 0.5
#: A script that grids the points with one of SciPy's interpolators, which takes the place of the braces.
SCIPY = """
import sys, numpy as np, rasterio
from scipy.interpolate import LinearNDInterpolator, RBFInterpolator
side, rows = int(sys.argv[1]), np.loadtxt("points.xyz")
xy, heights = rows[:, :2], rows[:, 2]
cells = np.stack(np.meshgrid(np.arange(side) + 0.5, np.arange(side)[::-1] + 0.5), axis=-1).reshape(-1, 2)
z = {}(cells).reshape(side, side)
corner = rasterio.Affine(1, 0, 0, 0, -1, side)
with rasterio.open("out.tif", "w", "GTiff", side, side, 1, transform=corner, dtype="float32", nodata=np.nan) as out:
    out.write(z, 1)
"""


@dataclass(frozen=True)
class Run:
    seconds: float
    gigabytes: float
    rmse: float


class Site:
    """A folder with a survey of fractal ground, in cells of 1 m. Past 3000 cells the ground repeats."""

    def __init__(self, folder: Path, count: int, side: int) -> None:
        self.folder, self.side, period = folder, side, min(side, 3000)
        self.ground = 800 + 60 * field(period, 2, period / 2, seed=1)
        # The rim is left out of the RMSE, since some tools fill beyond the data's hull and others do not.
        self.scored = np.pad(np.ones((period - 2 * (period // 50),) * 2, bool), period // 50)
        # Keeping points by this chance makes their density vary about a hundredfold.
        chance = np.exp(1.15 * np.minimum(field(200, 6, 5, seed=2), 2.5) - 2.875)
        rng, kept = np.random.default_rng(3), []
        while sum(map(len, kept)) < count:
            places = rng.uniform(0, side - 1, (count, 2))
            kept.append(places[rng.random(count) < chance[tuple((places * 200 / side).astype(int).T)]])
        row, col = np.concatenate(kept)[:count].T
        z = ndimage.map_coordinates(self.ground, [row, col], mode="grid-wrap")
        np.savetxt(folder / "points.xyz", np.column_stack([col + 0.5, side - 0.5 - row, z]), "%.4f", "\t")

    def draw_contours(self, vertices: int) -> int:
        """Write contours, generalised to a fifth of a cell, with about so many vertices; and return how many."""
        import contourpy
        import geopandas
        import shapely

        tracer = contourpy.contour_generator(np.arange(self.side) + 0.5, np.arange(self.side)[::-1] + 0.5, self.ground)
        levels = 20
        for _ in range(3):
            heights = np.linspace(self.ground.min(), self.ground.max(), levels + 2)[1:-1]
            traced = [(height, shapely.LineString(line)) for height in heights for line in tracer.lines(height)]
            lines = geopandas.GeoDataFrame(traced, columns=["elev", "geometry"], crs=32632)
            lines.geometry = lines.simplify(0.2)
            count = int(lines.count_coordinates().sum())
            levels = round(levels * vertices / count)
        lines.to_file(self.folder / "contours.gpkg")
        return count

    def draw_breaklines(self, count: int) -> None:
        """Write so many winding lines on the ground, each of 20 vertices that are 3 cells apart."""
        import geopandas
        import shapely

        rng = np.random.default_rng(4)
        headings = rng.uniform(0, 2 * np.pi, (count, 1)) + rng.normal(0, 0.15, (count, 20)).cumsum(axis=1)
        steps = 3 * np.stack([np.cos(headings), np.sin(headings)])
        row, col = rng.uniform(60, self.side - 61, (2, count, 1)) + steps.cumsum(axis=2)
        z = ndimage.map_coordinates(self.ground, [row, col], mode="grid-wrap")
        lines = shapely.linestrings(np.stack([col + 0.5, self.side - 0.5 - row, z], axis=2))
        geopandas.GeoSeries(lines, crs=32632).to_file(self.folder / "breaklines.gpkg")

    def run(self, title: str, command: Sequence[str], **environment: str) -> Run:
        used = measure(title, command, self.folder, environment)
        with rasterio.open(self.folder / "out.tif") as dem:
            z = dem.read(1, window=((0, len(self.ground)),) * 2, masked=True)
        (self.folder / "out.tif").unlink()
        run = Run(used.seconds, used.gigabytes, float(np.sqrt(np.mean((z - self.ground)[self.scored] ** 2))))
        print(f"{title:52} {used}   RMSE {run.rmse:.4f}", flush=True)
        return run

    def ours(self, title: str, *flags: str, source: str = "points.xyz", **environment: str) -> Run:
        grid = ["--bounds", "0", "0", str(self.side), str(self.side), "--resolution", "1", "--source-crs", "EPSG:32632"]
        command = [sys.executable, "-m", "rbfpu_gis", "dem", source, "-o", "out.tif", "--quiet", *grid, *flags]
        return self.run(title, command, **environment)

    def gmt(self) -> Run | None:
        grid = f"-R0.5/{self.side - 0.5}/0.5/{self.side - 0.5} -I1"
        script = (
            f"gmt blockmean points.xyz {grid} | gmt surface {grid} -Gout.nc && gmt grdconvert out.nc -Gout.tif=gd:GTiff"
        )
        return self.peer("GMT blockmean and surface", "gmt", ["sh", "-c", script])

    def scipy(self, title: str, interpolator: str) -> Run:
        return self.run(title, [sys.executable, "-c", SCIPY.format(interpolator), str(self.side)])

    def grass(self) -> Run | None:
        script = (
            f"g.region n={self.side} s=0 e={self.side} w=0 res=1 && "
            "v.in.ascii -z -t -b input=points.xyz output=survey separator=tab z=3 && "
            f"v.surf.rst input=survey elevation=dem nprocs={os.cpu_count()} && r.out.gdal -c input=dem output=out.tif"
        )
        return self.peer("GRASS v.surf.rst", "grass", ["grass", "--tmp-location", "XY", "--exec", "sh", "-c", script])

    def peer(self, title: str, program: str, command: Sequence[str]) -> Run | None:
        if shutil.which(program):
            return self.run(title, command)
        print(f"{title}: skipped, as {program} is not installed")
        return None


def median(runs: Iterable[Run]) -> Run:
    ordered = sorted(runs, key=lambda run: run.seconds)
    return ordered[len(ordered) // 2]


def missed_targets(work: str, ours: Run, gmt: Run | None, most_time: float) -> list[str]:
    """Print our time and RMSE over GMT's beside their targets, and return the titles of those that miss."""
    if gmt is None:
        print(f"  {work}: the targets are not checked without GMT")
        return []
    ratios = ("time", ours.seconds / gmt.seconds, most_time), ("RMSE", ours.rmse / gmt.rmse, 1.0)
    return [title for name, ratio, most in ratios for title in check(f"{work}, {name} over GMT's", ratio, most)]


def small(site: Site) -> list[str]:
    """Print the figures for 100,000 points, and return the targets that they miss."""
    cache = {"NUMBA_CACHE_DIR": str(site.folder / "cache")}
    site.ours("100,000 points to 1000 x 1000, first run: compiling", **cache)
    ours = site.ours("100,000 points to 1000 x 1000", **cache)
    plain = median(site.ours("The same on NumPy and SciPy alone", RBFPU_BACKEND="numpy") for _ in range(3))
    gmt = site.gmt()
    site.scipy("SciPy RBFInterpolator, 64 neighbours", "RBFInterpolator(xy, heights, neighbors=64, smoothing=1e-6)")
    site.grass()
    if gmt is not None:
        print_ratio("time over GMT's", ours.seconds / gmt.seconds)
    return missed_targets("100,000 points on NumPy alone", plain, gmt, NUMPY_TARGET)


def with_breaklines(site: Site) -> None:
    """Print the median, over five turns, of the time with 1,000 breaklines over that for the points alone."""
    site.draw_breaklines(1000)
    lines = ("--breaklines", "breaklines.gpkg")
    site.ours("Filling the compiler's cache", *lines, RBFPU_BACKEND="numba")
    rounds = [(site.ours("100,000 points"), site.ours("The same with 1,000 breaklines", *lines)) for _ in range(5)]
    print_ratio(
        "time with breaklines over without", np.median([both.seconds / alone.seconds for alone, both in rounds])
    )


def large(site: Site) -> tuple[Run, list[str]]:
    """Print the figures for a million points, and return the median run on two threads and the targets that it misses.

    A shared machine's speed drifts, so our runs take turns three times around GMT's, and each ratio is the median.
    """
    title = f"Contours with {site.draw_contours(1_000_000):,} vertices"

    def turn() -> tuple[Run, Run, Run]:
        return (
            site.ours("1,000,000 points to 3000 x 3000", "--threads", "2"),
            site.ours("The same on one thread", "--threads", "1"),
            site.ours(title, "--threads", "2", source="contours.gpkg"),
        )

    before, gmt, after = [turn(), turn()], site.gmt(), [turn()]
    rounds = before + after
    ours = median(runs[0] for runs in rounds)
    one, contours = np.median([[run.seconds / runs[0].seconds for run in runs[1:]] for runs in rounds], axis=0)
    tin = site.scipy("SciPy's linear TIN", "LinearNDInterpolator(xy, heights)")
    print_ratio("time on one thread over two", one)
    print_ratio("time for contours over points", contours)
    print_ratio("time over the TIN's", ours.seconds / tin.seconds)
    print_ratio("RMSE over the TIN's", ours.rmse / tin.rmse)
    return ours, missed_targets("1,000,000 points", ours, gmt, LARGE_TARGET)


def cut_voids(path: Path, ground: np.ndarray, sizes: tuple[float, float], compress: str) -> np.ndarray:
    """Write 4 x 4 copies of the `ground` with 5% of voids, and return which cells of one copy those are.

    They are where noise is highest that was smoothed over each of the `sizes`, in cells.
    """
    rng = np.random.default_rng(5)
    noise = sum(size * ndimage.gaussian_filter(rng.normal(size=ground.shape), size) for size in sizes)[2:-2, 2:-2]
    voids = np.pad(noise > np.quantile(noise, 0.95), 2)
    cells, corner = np.tile(np.where(voids, -9999, ground).astype("f4"), (4, 4)), rasterio.Affine(1, 0, 5e5, 0, -1, 5e6)
    layout = {"tiled": True, "compress": compress, "predictor": 3}
    with rasterio.open(path, "w", "GTiff", *cells.shape, 1, "EPSG:32632", corner, "float32", -9999, **layout) as dem:
        dem.write(cells, 1)
    return voids


def fill(site: Site) -> None:
    """Print the figures for filling small voids and large ones. Each ratio is the median of three turns.

    Our result is compressed if its source is, and GDAL's never is. Only without compression do both write the same.
    """
    ours = [sys.executable, "-m", "rbfpu_gis", "fill", "voids.tif", "-o", "out.tif", "--quiet"]
    program = shutil.which("gdal_fillnodata") or shutil.which("gdal_fillnodata.py") or "gdal_fillnodata"
    for (title, sizes), compress in product((("small", (3, 9)), ("large", (10, 60))), ("none", "deflate")):
        site.scored = cut_voids(site.folder / "voids.tif", site.ground, sizes, compress)
        ratios = []
        for _ in range(3):
            run = site.run(f"5% of {title} voids, compression {compress}", ours)
            if gdal := site.peer("gdal_fillnodata", program, [program, "-q", "voids.tif", "out.tif"]):
                ratios.append(run.seconds / gdal.seconds)
        if ratios:
            print_ratio("time over gdal_fillnodata's", np.median(ratios))


def main(sizes: Sequence[str]) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder, missed = Path(name), []
        site = Site(folder, 100_000, 1000)
        if "small" in sizes:
            missed += small(site)
        if "breaklines" in sizes:
            with_breaklines(site)
        if "large" in sizes or "huge" in sizes:
            site.ours("Filling the compiler's cache", "--uncertainty", "sigma.tif", RBFPU_BACKEND="numba")
            million, missed_by_million = large(Site(folder, 1_000_000, 3000))
            missed += missed_by_million
        if "huge" in sizes:
            huge = Site(folder, 10_000_000, 10_000).ours("10,000,000 points to 10,000 x 10,000", "--threads", "2")
            print_ratio("time over that for 1,000,000 points", huge.seconds / million.seconds)
        if "fill" in sizes:
            fill(Site(folder, 1, 2500))
        for name in ("tiles", "cluster", "county"):
            missed += getattr(tiles, name)(folder) if name in sizes else []
    if missed:
        raise SystemExit("Targets missed: " + "; ".join(missed))


if __name__ == "__main__":
    main(sys.argv[1:] or ["small", "breaklines", "large", "huge", "fill", "tiles", "cluster", "county"])
