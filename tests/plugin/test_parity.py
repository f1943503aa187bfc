"""One table of jobs through every route: `dem`, blocks, `batch`, `--seamless` and the plugin.

Each route must give the cells, the tags, the units and the notices of `dem`. Only the plugin's routes need QGIS.
"""

import json
from dataclasses import dataclass, field
from types import SimpleNamespace

import contourpy
import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely

from rbfpu_gis.api.batch import run_batch
from rbfpu_gis.core.options import Options
from rbfpu_gis.core.runtime.feedback import SILENT
from rbfpu_gis.pipeline import read

ORIGIN = np.array([500_000, 5_000_000])
CRS = "EPSG:32633"


@dataclass(frozen=True)
class Case:
    """The `main` input, the supporting `layers` by flag, other `options`, and the `notices` that must be given.

    `slack` is how far a cell of a map in several blocks may lie from that of the map in one, in metres.
    """

    main: str
    layers: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)
    notices: frozenset = frozenset()
    slack: float = 0.25
    unit: str | None = "m"


CASES = {
    "points": Case("points"),
    "contours": Case("contours", slack=1.0),
    "strays": Case("with_stray", notices={"strays"}),
    "depths": Case("points", options={"depth": True, "z_offset": 300.0}),
    "breaklines": Case("points", {"breaklines": "ditch"}),
    "cliffs": Case("points", {"cliffs": "cliff"}),
    "lakes": Case("points", {"lakes": "lake", "boundary": "boundary"}),
    "streams": Case("contours", {"streams": "stream"}, slack=1.0),
    "drainage": Case("points", {"streams": "stream"}, {"drainage": True}),
    "shoreline": Case("soundings", {"shoreline": "shore"}, {"water_level": 100.0}),
    "concave": Case("crescent", options={"hull": "concave"}),
    "tin": Case("tin", slack=1e-4, unit=None),
    "base": Case("crescent", {"base": "base"}),
    "no effect": Case("points", options={"water_level": 3.0}, notices={"no_effect"}),
}


def ground(xy):
    x, y = np.transpose(xy)
    return 100 + 0.03 * x + 0.02 * abs(y - 200) + 12 * np.exp(-((x - 260) ** 2 + (y - 300) ** 2) / 70**2)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The inputs of `CASES` by name: 400 m x 400 m of a valley beside a hill."""
    folder, rng = tmp_path_factory.mktemp("parity"), np.random.default_rng(0)
    xy, axis = rng.uniform(0, 400, (6000, 2)), np.linspace(0, 400, 81)
    nodes = np.stack(np.meshgrid(axis, axis), -1)
    heights = ground(nodes.reshape(-1, 2)).reshape(81, 81)
    tracer = contourpy.contour_generator(axis, axis, heights)
    from_middle = np.hypot(*(xy - 200).T)
    bed = 100 - 8 * (1 - (from_middle / 180) ** 2)
    ditch = np.array([(40, 60), (200, 80), (360, 70)])
    faces = shapely.get_parts(shapely.delaunay_triangles(shapely.multipoints(np.c_[xy, ground(xy)][:300])))

    def points(xy, z):
        return shapely.points(np.c_[xy, z])

    layers = {
        "points": points(xy, ground(xy)),
        "with_stray": points([*xy, (90_000, 40_000)], [*ground(xy), 100]),
        "crescent": points(xy, ground(xy))[(from_middle > 120) & (xy[:, 0] < 260)],
        "soundings": points(xy, bed)[from_middle < 160],
        "contours": [shapely.force_3d(shapely.LineString(at), z) for z in range(101, 124) for at in tracer.lines(z)],
        "tin": faces,
        "ditch": [shapely.LineString(np.c_[ditch, ground(ditch) - 0.2])],
        "cliff": [shapely.LineString([(50, 120), (350, 130)])],
        "stream": [shapely.LineString([(10, 200), (200, 201), (390, 200)])],
        "shore": [shapely.Point(200, 200).buffer(180)],
        "lake": [shapely.Point(70, 320).buffer(30)],
        "boundary": [shapely.Point(200, 200).buffer(210)],
    }
    paths = {name: folder / f"{name}.gpkg" for name in layers} | {"base": folder / "base.tif"}
    for name, shapes in layers.items():
        placed = gpd.GeoSeries(shapes, crs=CRS).translate(*ORIGIN)
        heights_in_field = {}
        if name not in ("tin", "ditch") and placed.has_z.all():  # The field's name states the unit.
            heights_in_field["elev_m"] = [shapely.get_coordinates(shape, include_z=True)[0, 2] for shape in placed]
            placed = placed.force_2d()
        gpd.GeoDataFrame(heights_in_field, geometry=placed).to_file(paths[name], VERSION="1.2")
    transform = rasterio.transform.from_origin(ORIGIN[0] - 2.5, ORIGIN[1] + 402.5, 5, 5)
    with rasterio.open(paths["base"], "w", "GTiff", 81, 81, 1, CRS, transform, "float32") as base:
        base.write(heights[::-1] + 0.1, 1)
    return paths


def without_suffixes(text):
    """QGIS names a layer after its file, without the suffix."""
    return text.replace(".gpkg", "").replace(".tif", "")


def opened(folder, name, notices):
    """Return what the routes must agree on, for the DEM and the error map in a `folder`."""
    with rasterio.open(folder / f"{name}.tif") as dem, rasterio.open(folder / f"{name}_uncertainty.tif") as errors:
        tags = dem.tags()
        return SimpleNamespace(
            cells=dem.read(1, masked=True).filled(np.nan),
            errors=errors.read(1, masked=True).filled(np.nan),
            place=(dem.crs, dem.transform, dem.shape),
            units=(dem.units, errors.units),
            tags=(tags["RBFPU_FORMAT"], json.loads(without_suffixes(tags["RBFPU_INPUTS"]))),
            settings=json.loads(without_suffixes(tags["RBFPU_SETTINGS"])),
            is_in_blocks="blocks" in (codes := set(notices)) or '"map"' in tags.get("RBFPU_BATCH", ""),
            notices=codes - {"blocks"},
        )


def keywords_of(case, files):
    return {"resolution": 5.0} | {flag: files[name] for flag, name in case.layers.items()} | case.options


def by_command(case, files, folder, request):
    words = []
    for key, value in keywords_of(case, files).items():
        words += ["--" + key.replace("_", "-"), *([] if value is True else [value])]
    outputs = "-o", folder / "dem.tif", "--uncertainty", folder / "dem_uncertainty.tif"
    done = request.getfixturevalue("rbfpu")("dem", files[case.main], *outputs, "--json", *words)
    assert done.status == 0, done.err
    summary = json.loads(done.out)
    return opened(folder, "dem", (notice["code"] for notice in summary["notices"]))


def by_batch(case, files, folder, request, seamless=False):
    options, notices = Options.from_keywords("batch", uncertainty=True, **keywords_of(case, files)), []
    (outcome,) = run_batch([files[case.main]], folder, seamless, options, SILENT, notices.extend, repr)
    assert outcome.status == "done", outcome
    return opened(folder, case.main, (notice.code for notice in notices))


def by_seamless_batch(case, files, folder, request):
    return by_batch(case, files, folder, request, seamless=True)


def by_plugin(case, files, folder, request):
    parameters = {key.upper(): value for key, value in keywords_of(case, files).items()}
    parameters |= {"OUTPUT": folder / "dem.tif", "UNCERTAINTY": folder / "dem_uncertainty.tif"}
    code = """
        from rbfpu.rbfpu_gis.core.blocks import settings
        from rbfpu.rbfpu_gis.pipeline import read, run as pipeline

        def run_job(*arguments):
            result = before[-1](*arguments)
            notices.extend(notice.code for notice in result.notices)
            return result

        notices, before = [], (read._MAX_IN_MEMORY, settings._BLOCK_POINTS, pipeline.run_job)
        read._MAX_IN_MEMORY, settings._BLOCK_POINTS, pipeline.run_job = in_memory, (4000, 4000), run_job
        answer = run("dem", parameters) | {"notices": notices}
        read._MAX_IN_MEMORY, settings._BLOCK_POINTS, pipeline.run_job = before
    """
    if "HULL" in parameters:
        parameters["HULL"] = ["convex", "concave"].index(parameters["HULL"])
    names = {"parameters": parameters | {"INPUT": files[case.main]}, "in_memory": read._MAX_IN_MEMORY}
    outcome = request.getfixturevalue("qgis").script(code, **names)
    assert outcome.ok, outcome
    return opened(folder, "dem", outcome.notices)


#: Each route, and whether its map is taken to be too large for the memory.
ROUTES = {
    "blocks": (by_command, True),
    "batch": (by_batch, False),
    "batch in blocks": (by_batch, True),
    "seamless": (by_seamless_batch, False),
    "seamless in blocks": (by_seamless_batch, True),
    "plugin": (by_plugin, False),
    "plugin in blocks": (by_plugin, True),
}


@pytest.fixture(scope="module")
def known():
    """The results of `dem` so far, by the name of the case and whether it ran in blocks."""
    return {}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", CASES)
def test_every_route_gives_the_dem_of_the_command(
    name, route, files, known, tmp_path_factory, request, monkeypatch, small_blocks
):
    case, (make, is_large) = CASES[name], ROUTES[route]

    def of_command(in_blocks):
        monkeypatch.setattr(read, "_MAX_IN_MEMORY", 0 if in_blocks else 4e9)
        if (name, in_blocks) not in known:
            known[name, in_blocks] = by_command(case, files, tmp_path_factory.mktemp("dem"), request)
        return known[name, in_blocks]

    # Blocks are compared with the map in memory. Any other route must give the command's cells, in memory or in blocks.
    if route == "blocks":
        expected, got = of_command(False), of_command(True)
    else:
        monkeypatch.setattr(read, "_MAX_IN_MEMORY", 0 if is_large else 4e9)
        got = make(case, files, tmp_path_factory.mktemp("route"), request)
        expected = of_command(got.is_in_blocks)

    assert got.is_in_blocks or not is_large
    assert np.isfinite(expected.cells).sum() > 1000
    assert expected.units == ((case.unit,), (case.unit,))
    assert expected.notices >= case.notices
    for part in ("place", "units", "tags", "settings", "notices"):
        assert getattr(got, part) == getattr(expected, part), part
    slack = case.slack if route == "blocks" else 1e-4
    np.testing.assert_allclose(got.cells, expected.cells, rtol=0, atol=slack)
    np.testing.assert_allclose(got.errors, expected.errors, rtol=0, atol=slack)
