"""The table INPUTS, the layers with roles, and WARNINGS."""

import json
import subprocess

import geopandas as gpd
import pytest
import rasterio
import shapely

from rbfpu_gis import Input


def test_rows_give_the_commands_dem(qgis, site, save, tmp_path, assert_as_command):
    points = site.frames["points"]
    sea = save(
        points.assign(D=(200 - points.ELEV) * 2, ELEV=1.0, kind=["a", "b c"] * 30, s=0.5).set_crs(
            32632, allow_override=True
        )
    )
    words = """z-field=D depth=yes z-scale=0.5 z-offset=201 error-field=s source-crs=EPSG:32633 where="kind = 'b c'" """
    rows = [
        sea,
        "points",
        words,
        "",
        "",
        "",
        "INPUT",
        "contours",
        "error=1",
        site.lake,
        "lakes",
        "",
        site.ditch,
        "breaklines",
        "",
    ]
    outcome = qgis.run(INPUT=site.contours, INPUTS=rows, Z_OFFSET=1, Z_MAX=900, OUTPUT=tmp_path / "dem.tif")
    assert outcome.ok, outcome
    own = {"z_field": "D", "depth": True, "z_scale": 0.5, "z_offset": 201, "error_field": "s", "source_crs": 32633}
    inputs = [Input(site.contours, role="contours", error=1), Input(sea, role="points", where="kind = 'b c'", **own)]
    options = {"lakes": site.lake, "breaklines": site.ditch, "z_offset": 1, "z_range": (None, 900)}
    assert_as_command(tmp_path / "dem.tif", inputs, **options)
    assert any(text.endswith("lakes (1)") for text in outcome.info)
    with rasterio.open(tmp_path / "dem.tif") as raster:
        assert json.loads(raster.tags()["RBFPU_SETTINGS"])["z_range"] == [None, 900]
        assert json.loads(raster.tags()["RBFPU_INPUT_SETTINGS"])[1]["z_offset"] == 201


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        (["INPUT", "", "dept=yes"], "row 1: There is no key dept. Did you mean depth?"),
        (["INPUT", "cliffs", ""], "cannot have the role cliffs"),
        (["CLIFFS", "", "depth=yes"], "The parameter CLIFFS is empty"),
        (["nothing.shp", "", ""], "is no vector layer"),
        (["INPUT", "", "where=kind=2"], "where names kind, which is no field"),
        (["INPUT", "", 'where="a'], "quote is not closed"),
        (["INPUT", "", "layer=a"], "does not apply in QGIS"),
        (["INPUT", "", "source-crs=EPSG:1"], "not a known CRS"),
        (["INPUT", "", "z-field=H"], "There is no field H"),
        (["INPUT", "points"], "each row needs three"),
    ],
)
def test_a_wrong_row_is_refused_before_the_run(qgis, site, tmp_path, row, complaint):
    refused = qgis.run(INPUT=site.contours, INPUTS=row, OUTPUT=tmp_path / "dem.tif").refused
    assert complaint in refused and "--" not in refused


def test_rows_from_qgis_process(profile, program, site, tmp_path, assert_as_command):
    cells = [f"--INPUTS={cell}" for cell in (site.points, "points", "z-offset=1 nodata=1")]
    words = ["run", "rbfpu:dem", f"--INPUT={site.contours}", *cells, f"--OUTPUT={tmp_path / 'dem.tif'}"]
    done = subprocess.run([program("qgis_process"), *words], env=profile.env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert_as_command(tmp_path / "dem.tif", [site.contours, Input(site.points, role="points", z_offset=1)])


@pytest.mark.parametrize(("algorithm", "count"), [("dem", 0), ("dem", 3), ("validate", 3)])
def test_warnings(qgis, site, save, tmp_path, algorithm, count):
    points = site.frames["points"].copy()
    points.loc[points.index < count, "ELEV"] = None
    outcome = qgis.run(algorithm, INPUT=save(points), WARNINGS=tmp_path / "w.gpkg", OUTPUT=tmp_path / "dem.tif")
    places = gpd.read_file(outcome.results["WARNINGS"])
    assert list(places.code) == ["skipped"] * count and list(places.geometry) == list(points.geometry[:count])


def test_lines_without_heights_and_a_tin_reach_the_plan_in_their_roles(qgis, site, save):
    flat = gpd.GeoDataFrame({"road": [17]}, geometry=site.frames["ditch"].force_2d())
    corners = [(500_000 + x, 5_000_000 + y, 100 + x / 9) for x, y in ((0, 0), (50, 0), (50, 50), (0, 50))]
    tin = gpd.GeoDataFrame(geometry=shapely.polygons([corners[:3], [corners[0], *corners[2:]]]), crs=32633)
    parameters = dict.fromkeys(("BREAKLINES", "CLIFFS"), save(flat)) | {"SHORELINE": site.lake}
    answer = qgis.script(
        """
        import numpy as np
        from rbfpu.host import job_of
        from rbfpu.rbfpu_gis.pipeline.read import read_map
        from rbfpu.log import Log as RunLog
        from rbfpu.request import read_request
        algorithm, log = QgsApplication.processingRegistry().createAlgorithmById("rbfpu:dem"), RunLog(Log())
        context = QgsProcessingContext()
        job = job_of(read_request(algorithm, parameters, context), (), log)
        layers = read_map(job, log.progress).layers
        answer = [job.options.terrain.water_level, job.options.terrain.z_range[0], job.options.grid.hull]
        answer += [[one.role, bool(np.isnan(one.xyz[:, 2]).all()), one.part_kinds is not None] for one in layers]
        """,
        parameters=parameters
        | {"INPUT": site.contours, "Z_FIELD": "ELEV", "SPOT_HEIGHTS": save(tin, "tin.gpkg")}
        | {"WATER_LEVEL": -2, "Z_MIN": -5, "HULL": 1},
    )
    assert answer[:3] == [-2, -5, "concave"]
    assert answer[3:] == [
        ["auto", False, False],
        ["tin", False, True],
        ["breaklines", True, False],
        ["cliffs", True, False],
        ["shoreline", True, True],
    ]


def test_heights_of_masts_are_refused_beside_contours(qgis, site, save, tmp_path):
    masts = save(site.frames["points"][:3][["geometry"]].assign(HEIGHT=[12, 30.5, 8]))
    outcome = qgis.run(INPUT=site.contours, INPUTS=[masts, "", ""], OUTPUT=tmp_path / "dem.tif")
    assert not outcome.ok and "seems to hold no heights" in str(outcome)


def test_streams_sinks_and_drainage_give_the_commands_dem(qgis, repository, save, tmp_path, assert_as_command):
    contours, streams = (str(repository / "examples" / f"{name}.geojson") for name in ("contours", "streams"))
    sinks = save(gpd.GeoDataFrame(geometry=[shapely.Point(500_230, 5_200_570).buffer(150)], crs=32633))
    outcome = qgis.run(INPUT=contours, STREAMS=streams, SINKS=sinks, DRAINAGE=True, OUTPUT=tmp_path / "dem.tif")
    assert outcome.ok, outcome
    summary = assert_as_command(tmp_path / "dem.tif", contours, streams=streams, sinks=sinks, drainage=True)
    assert any(
        f"sinks cleared: {summary['sinks_cleared']}, kept: {summary['sinks_kept']};" in text for text in outcome.info
    )


def test_streams_drainage_breaklines_and_cliffs_give_the_commands_dem(qgis, site, save, tmp_path, assert_as_command):
    def line(name, *corners):
        shape = shapely.LineString([(500_000 + x, 5_000_000 + y) for x, y in corners])
        return save(gpd.GeoDataFrame(geometry=[shape], crs=32633), f"{name}.gpkg")

    streams, cliffs = line("streams", (200, 150), (120, 90), (30, 60)), line("cliffs", (300, 100), (330, 200))
    code = "answer = run('dem', job | {'INPUTS': [[QgsVectorLayer(cliffs), 'cliffs', ''], [streams, 'streams', '']]})"
    job = {"INPUT": site.contours, "BREAKLINES": site.ditch, "DRAINAGE": True, "OUTPUT": tmp_path / "dem.tif"}
    assert qgis.script(code, job=job, streams=streams, cliffs=cliffs).ok
    options = {"streams": streams, "cliffs": cliffs, "breaklines": site.ditch, "drainage": True}
    summary = assert_as_command(tmp_path / "dem.tif", site.contours, **options)
    assert {"streams", "cliffs", "breaklines"} < {entry["role"] for entry in summary["roles"]}


def test_filled_contours_with_a_chosen_field_are_read_with_both_limits(qgis, save, tmp_path, assert_as_command):
    discs = [shapely.Point(5e5, 5e6).buffer(radius) for radius in (200, 150, 100, 50)]
    bands = [*map(shapely.difference, discs, discs[1:]), discs[-1]]
    limits = {"ELEV_MIN": [100.0, 110, 120, 130], "ELEV_MAX": [110.0, 120, 130, 140]}
    path = save(gpd.GeoDataFrame(limits, geometry=bands, crs=32633))
    assert qgis.run(INPUT=path, Z_FIELD="ELEV_MAX", RESOLUTION=10, OUTPUT=tmp_path / "dem.tif").ok
    assert_as_command(tmp_path / "dem.tif", path, z_field="ELEV_MAX", resolution=10)


def test_open_lines_in_a_boundary_are_counted(qgis, site, save, tmp_path):
    lines = [site.frames["points"].union_all().convex_hull.exterior, shapely.LineString([(0, 0), (1, 1)])]
    boundary = save(gpd.GeoDataFrame(geometry=lines, crs=32633))
    outcome = qgis.run(INPUT=site.points, BOUNDARY=boundary, OUTPUT=tmp_path / "dem.tif")
    assert any("1 point or open line is left out" in text for text in outcome.warnings)
