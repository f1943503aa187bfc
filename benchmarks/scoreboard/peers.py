"""The tools people use today, each run on a case with its default or documented settings.

They need the Debian packages gdal-bin, gmt, grass-core and saga, and the Python package ferreus-rbf.
"""

from __future__ import annotations

import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio
import shapely
from scipy import interpolate, ndimage, optimize, spatial

from .cases import Case
from .jobs import Job, along_and_across, col_row


def _shell(case: Case, script: str) -> np.ndarray:
    """Run `script` beside in.xyz, and in.tif for voids, and return the out.tif that it writes."""
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "in.xyz"), case.xyz, fmt="%.4f", delimiter="\t")
        if isinstance(case, Job) and case.kind == "voids":
            case.write_with_voids(Path(folder, "in.tif"))
        Path(folder, "run.sh").write_text(script)
        subprocess.run(["bash", "-e", "run.sh"], cwd=folder, check=True, capture_output=True)
        with rasterio.open(Path(folder, "out.tif")) as dem:
            return dem.read(1, masked=True).astype(float).filled(np.nan)


def _centre_bounds(case: Case) -> tuple[float, float, float, float]:
    centres = case.terrain.centres
    return (*centres.min(axis=0), *centres.max(axis=0))


def tin(case: Case) -> np.ndarray:
    """Linear on a Delaunay triangulation, the method of QGIS's TIN and gdal_grid's linear."""
    origin = case.xyz[0, :2]
    surface = interpolate.LinearNDInterpolator(case.xyz[:, :2] - origin, case.xyz[:, 2])
    return surface(case.terrain.centres - origin).reshape(case.terrain.z.shape)


def scipy_rbf(case: Case) -> np.ndarray:
    surface = interpolate.RBFInterpolator(case.xyz[:, :2], case.xyz[:, 2], neighbors=64, smoothing=1e-6)
    return surface(case.terrain.centres).reshape(case.terrain.z.shape)


def global_tps(case: Case) -> np.ndarray:
    """One thin-plate spline through all points, solved by ferreus_rbf's fast multipole method."""
    import ferreus_rbf

    config = ferreus_rbf.interpolant_config
    settings = config.InterpolantSettings(config.RBFKernelType.ThinPlateSpline)
    origin, cell = case.xyz[:, :2].mean(axis=0), case.terrain.cell
    surface = ferreus_rbf.RBFInterpolator((case.xyz[:, :2] - origin) / cell, case.xyz[:, 2:].copy(), settings)
    return surface.evaluate((case.terrain.centres - origin) / cell).reshape(case.terrain.z.shape)


def _variogram(lag: np.ndarray, nugget: float, scale: float, power: float) -> np.ndarray:
    return nugget + scale * lag**power


def kriging(case: Case) -> np.ndarray:
    """Ordinary kriging on 64 neighbours, with a power variogram and nugget fitted to lags of up to 25 cells."""
    origin, z = case.xyz[0, :2], case.xyz[:, 2]
    xy, targets = ((points - origin) / case.terrain.cell for points in (case.xyz[:, :2], case.terrain.centres))
    tree = spatial.cKDTree(xy)
    one, other = tree.query_pairs(25, output_type="ndarray").T
    lag = np.hypot(*(xy[one] - xy[other]).T)
    counts, lags, halves = (
        np.histogram(lag, 15, (0, 25), weights=w)[0] for w in (None, lag, (z[one] - z[other]) ** 2 / 2)
    )
    lags, halves = (
        sums[(counts > 30) & (halves > 0)] / counts[(counts > 30) & (halves > 0)] for sums in (lags, halves)
    )
    start, limits = [0, halves[-1] / lags[-1], 1.2], ([0, 0, 0.1], [np.inf, np.inf, 1.99])
    fitted = optimize.curve_fit(_variogram, lags, halves, start, sigma=halves, bounds=limits)[0]
    dem = np.full(len(targets), np.nan)
    for cells in np.array_split(np.flatnonzero(case.scored), len(targets) // 200):
        distances, near = tree.query(targets[cells], 64)
        between = np.abs((nodes := xy[near] @ (1, 1j))[:, :, None] - nodes[:, None])
        system = np.pad(_variogram(between, *fitted) * (between > 0), ((0, 0), (0, 1), (0, 1)), constant_values=1)
        system[:, 64, 64] = 0
        weights = np.linalg.solve(
            system, np.column_stack([_variogram(distances, *fitted), np.ones(len(cells))])[..., None]
        )
        dem[cells] = (weights[:, :64, 0] * z[near]).sum(axis=1)
    return dem.reshape(case.terrain.z.shape)


def gmt_surface(case: Case, tension: float) -> np.ndarray:
    west, south, east, north = _centre_bounds(case)
    grid = f"-R{west}/{east}/{south}/{north} -I{case.terrain.cell}"
    return _shell(
        case,
        f"gmt blockmean in.xyz {grid} | gmt surface {grid} -T{tension} -Gout.nc\n"
        "gmt grdconvert out.nc -Gout.tif=gd:GTiff",
    )


def grass_rst(case: Case) -> np.ndarray:
    west, south, east, north = case.terrain.bounds
    steps = (
        f"g.region w={west} s={south} e={east} n={north} res={case.terrain.cell}; "
        "v.in.ascii -ztb in.xyz output=p separator=tab z=3; v.surf.rst p elevation=dem nprocs=2; "
        "r.out.gdal -c dem output=out.tif"
    )
    return _shell(case, f"grass --tmp-location XY --exec bash -ec '{steps}'")


def saga_bspline(case: Case) -> np.ndarray:
    west, south, east, north = _centre_bounds(case)
    return _shell(
        case,
        "saga_cmd io_shapes 3 -FILENAME in.xyz -POINTS p.shp -HEADLINE 0\n"
        f"saga_cmd grid_spline 4 -SHAPES p.shp -FIELD 2 -TARGET_USER_SIZE {case.terrain.cell} "
        f"-TARGET_USER_XMIN {west} -TARGET_USER_XMAX {east} -TARGET_USER_YMIN {south} "
        f"-TARGET_USER_YMAX {north} -TARGET_OUT_GRID out.tif",
    )


def along_the_channel(job: Job) -> np.ndarray:
    """Linear in distance along and across the centre line, with lengths along it shrunk tenfold."""
    along, across = along_and_across(job.terrain, job.extra.geometry.iloc[0])
    at = col_row(job.terrain, job.xyz[:, :2]).T[::-1]
    known = np.column_stack([ndimage.map_coordinates(grid, at, order=1) for grid in (along / 10, across)])
    linear, nearest = (
        interpolate.griddata(known, job.xyz[:, 2], (along / 10, across), way) for way in ("linear", "nearest")
    )
    return np.where(np.isnan(linear), nearest, linear)


def each_side_alone(job: Job) -> np.ndarray:
    """A local thin-plate spline for each side of the cliff, whose line is carried on straight past its ends."""
    xy = shapely.get_coordinates(job.extra.geometry.iloc[0])

    def reach(end: np.ndarray, before: np.ndarray) -> np.ndarray:
        return end + (end - before) / np.hypot(*(end - before)) * 1000 * job.terrain.cell

    _, across = along_and_across(job.terrain, shapely.LineString([reach(xy[0], xy[1]), *xy, reach(xy[-1], xy[-2])]))
    left = ndimage.map_coordinates(across, col_row(job.terrain, job.xyz[:, :2]).T[::-1], order=1) > 0
    dem = np.full(across.shape, np.nan)
    for points, cells in ((left, job.scored & (across > 0)), (~left, job.scored & (across <= 0))):
        surface = interpolate.RBFInterpolator(job.xyz[points, :2], job.xyz[points, 2], neighbors=64, smoothing=1e-6)
        dem[cells] = surface(job.terrain.centres[cells.ravel()])
    return dem


def grass_fillnulls(job: Job) -> np.ndarray:
    steps = "r.in.gdal in.tif out=a; g.region raster=a; r.fillnulls a out=b method=bicubic; r.out.gdal -c b out=out.tif"
    return _shell(job, f"grass --tmp-location in.tif --exec bash -ec '{steps}'")


#: The peers that run on every case and job, by their keys in peers.json.
PEERS: dict[str, Callable[[Case], np.ndarray]] = {
    "tin": tin,
    "scipy-rbf": scipy_rbf,
    "global-tps": global_tps,
    "kriging": kriging,
    "gmt-t0": lambda case: gmt_surface(case, 0),
    "gmt-t35": lambda case: gmt_surface(case, 0.35),
    "grass-rst": grass_rst,
    "saga-mba": saga_bspline,
}


def measure(case: Case) -> dict[str, float]:
    """Run the peers and return the RMSE of each. A peer that leaves scored cells empty is left out."""
    errors = {name: case.rmse(peer(case)) for name, peer in PEERS.items()}
    if isinstance(case, Job) and case.kind == "cliff":
        errors["each-side"] = case.rmse(each_side_alone(case))
    if isinstance(case, Job) and case.kind == "sections":
        errors["along-channel"] = case.rmse(along_the_channel(case))
    if isinstance(case, Job) and case.kind == "voids":
        errors["gdal-fillnodata"] = case.rmse(_shell(case, "gdal_fillnodata.py in.tif out.tif"))
        errors["grass-fillnulls"] = case.rmse(grass_fillnulls(case))
    return {name: round(error, 4) for name, error in errors.items() if np.isfinite(error)}
