import os
import pickle
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real files that docs/development.md lists."""
    folder = os.environ.get("RBFPU_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("RBFPU_DATA does not name the folder of real data")
    return Path(folder)


@pytest.fixture(scope="session")
def repository():
    return Path(__file__).parent.parent


@pytest.fixture
def rbfpu(capsys):
    """Runs the command in this process, and gives its status and output."""
    from rbfpu_gis.cli import main

    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return run


@pytest.fixture(scope="session")
def read_raster():
    """Gives a raster's cells as floats, with NaN for nodata."""
    import rasterio

    def read(path):
        with rasterio.open(path) as raster:
            return raster.read(1, masked=True).astype(float).filled(np.nan)

    return read


@pytest.fixture(scope="session")
def write_survey():
    """Writes 40 points of a gentle hill, 100 m a side from (501000, 5202000), as a table with a .prj."""
    from pyproj import CRS

    def write(path, lift=0.0):
        xy = np.vstack([np.random.default_rng(3).uniform(0, 100, (36, 2)), [(0, 0), (0, 100), (100, 0), (100, 100)]])
        z = 50 + lift + 8 * np.sin(xy[:, 0] / 35) * np.cos(xy[:, 1] / 45)
        path.parent.mkdir(parents=True, exist_ok=True)
        table = np.column_stack([xy + np.array([501_000, 5_202_000]), z])
        np.savetxt(path, table, "%.4f", ",", header="x,y,z", comments="")
        path.with_suffix(".prj").write_text(CRS(32633).to_wkt())
        return path

    return write


@pytest.fixture
def survey(tmp_path, write_survey):
    """The table of `write_survey`, in a folder of its own."""
    return write_survey(tmp_path / "field" / "survey.csv")


@pytest.fixture
def rough_contours(tmp_path):
    """A file of the contours of a bumpy slope, which is like enough to real ground for the learned correction."""
    import contourpy
    import geopandas
    import shapely
    from scipy import ndimage

    rough = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(60, 60)), 1.5) * 4 + np.arange(60) / 6
    tracer = contourpy.contour_generator(z=rough)
    rows = [(level, shapely.LineString(line)) for level in range(10) for line in tracer.lines(level)]
    geopandas.GeoDataFrame(rows, columns=["elev", "geometry"], crs=32633).to_file(path := tmp_path / "map.gpkg")
    return path


@pytest.fixture(scope="session")
def write_tile():
    """Writes a LAZ tile of random points on hilly ground, 100 m a side, `col` and `row` tiles from (500000, 5200000).

    `lake` is the centre and the radius of a circle without points, and `change` is given the points to alter in place.
    """
    import laspy
    from pyproj import CRS

    def write(folder, col, row, count=3000, lake=(0, 0, 0), change=None, seed=0):
        rng = np.random.default_rng([col + 9, row + 9, seed])
        x, y = 100 * (rng.random((2, count)) + np.array([[col], [row]]))
        z = 300 + 20 * np.sin(x / 70) * np.cos(y / 50) + 3 * np.sin(x / 9 + y / 13) + rng.normal(0, 0.05, count)
        xyz = np.column_stack([x, y, z])[np.hypot(x - lake[0], y - lake[1]) > lake[2]]
        if change:
            change(xyz)
        header = laspy.LasHeader(point_format=6, version="1.4")
        header.scales, header.offsets = [0.01, 0.01, 0.001], [500_000, 5_200_000, 0]
        header.add_crs(CRS(32633))
        cloud = laspy.LasData(header)
        cloud.x, cloud.y, cloud.z = (xyz + header.offsets).T
        cloud.classification = np.full(len(xyz), 2, "u1")
        folder.mkdir(parents=True, exist_ok=True)
        cloud.write(path := folder / f"{col}_{row}.laz")
        return path

    return write


@pytest.fixture
def elsewhere():
    """Runs tasks as a cluster would: each from a pickled copy, and the last first. It keeps them in `tasks`."""

    def spread(tasks, feedback):
        spread.tasks = list(tasks)
        yield from (pickle.loads(pickle.dumps(task))() for task in reversed(spread.tasks))

    return spread


@pytest.fixture
def terrain_of():
    """Gives the terrain that `make_dem` would draw, with its tiles computed by `spread` if that is given."""
    from rbfpu_gis.api.host import job_of
    from rbfpu_gis.core.options import Options
    from rbfpu_gis.core.runtime.feedback import SILENT
    from rbfpu_gis.pipeline.fit import fit_map, read_job

    def make(inputs, spread=None, **keywords):
        job = job_of("dem", inputs, Options.from_keywords(**keywords))
        job.host.spread = spread
        return fit_map(job, read_job(job, (), stack, SILENT), stack, SILENT, list).terrain

    with ExitStack() as stack:
        yield make


@pytest.fixture
def small_blocks(monkeypatch):
    """Makes a block of a survey hold about one tile of `write_tile`, so that a few tiles need several blocks."""
    from rbfpu_gis.core.blocks import settings

    monkeypatch.setattr(settings, "_BLOCK_POINTS", (4000, 4000))
