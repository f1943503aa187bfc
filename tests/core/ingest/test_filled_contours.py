import geopandas as gpd
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from rbfpu_gis import Input, make_dem
from rbfpu_gis.core.geometry.features import HOLE, OUTLINE
from rbfpu_gis.core.ingest.heights import RawLayer
from rbfpu_gis.core.ingest.roles import read_layer
from rbfpu_gis.core.options.inputs import InputOptions
from rbfpu_gis.core.runtime.errors import InputError

LEVELS = np.arange(0.0, 50, 10)
SQUARE = shapely.box(-21, -32, 34, 33)
FRAMES = {
    "square": SQUARE,
    "rotated": shapely.affinity.rotate(SQUARE, 25),
    "round": shapely.Point(12, 0).buffer(33, 40),
    "holed": SQUARE - shapely.box(10, 5, 25, 12) - shapely.Point(0, -15).buffer(3),
    "island": shapely.box(-99, -99, 99, 99),
}


def above(z):
    """The ground above z on the cone 50 - r."""
    return shapely.Point(0, 0).buffer(50 - z, 32)


def read(shapes, fields, z_field, rng=None, **options):
    rings, owners, kinds = [], [], []
    for owner in range(len(shapes)) if rng is None else rng.permutation(len(shapes)):
        for part in shapely.get_parts(shapes[owner]):
            for number, ring in enumerate(shapely.get_rings(part)):
                rings.append(
                    shapely.get_coordinates(ring, include_z=True)[:: 1 if rng is None else rng.choice([1, -1])]
                )
                owners.append(owner)
                kinds.append(HOLE if number else OUTLINE)
    sizes = np.array([len(ring) for ring in rings])
    raw = RawLayer(
        "map", np.concatenate(rings), np.arange(len(shapes)), sizes, np.array(owners), fields, kinds=np.array(kinds)
    )
    return read_layer(raw, InputOptions(z_field=(z_field,), **options)).layers[0]


def assert_contours(layer, frame, sign=1):
    lines = layer.as_lines()
    assert layer.role == "bands"
    np.testing.assert_allclose(sign * lines.xyz[:, 2], 50 - np.hypot(*lines.xyz[:, :2].T), atol=0.03)
    for z in LEVELS[1:]:
        expected = above(z).boundary.intersection(frame).length
        assert lines.line_lengths[sign * lines.levels == z].sum() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("frame", FRAMES.values(), ids=FRAMES)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_bands_and_stacks_give_their_contours_once(frame, seed):
    bands, rng = [(above(z) - above(z + 10)) & frame for z in LEVELS], np.random.default_rng(seed)
    both = {"a": LEVELS, "b": LEVELS + 10}
    for fields, field in ((both, "a"), (both, "b"), ({"z": LEVELS}, "z"), ({"ELEV_MAX": LEVELS + 10}, "ELEV_MAX")):
        assert_contours(read(bands, fields, field, rng), frame)
        assert_contours(read(bands, fields, field, rng, depth=True), frame, -1)
    stack = [above(z) & frame for z in LEVELS]
    assert_contours(read(stack, {"z": LEVELS}, "z", rng, role="bands" if frame.area > 1e4 else "auto"), frame)


def test_the_shore_of_an_island_is_a_contour():
    layer = read([above(z) - above(z + 10) for z in LEVELS], {"z": LEVELS}, "z")
    assert layer.as_lines().line_lengths[layer.as_lines().levels == 0].sum() == pytest.approx(above(0).length)


def test_bands_need_not_share_their_vertices():
    bands = [((above(z) - above(z + 10)) & SQUARE).segmentize(0.3 + z / 100) for z in LEVELS]
    assert_contours(read(bands, {"z": LEVELS}, "z", role="bands"), SQUARE)
    assert_contours(read(bands, {"z": LEVELS}, "z"), SQUARE)


def test_nested_contours_and_separate_plots_are_left_alone():
    plots = [shapely.box(3 * k, 0, 3 * k + 2, 2) for k in range(5)]
    for shapes in ([above(z) for z in LEVELS], [shapely.box(z, z, 99 - z, 99 - z) for z in LEVELS], plots):
        assert read(shapes, {"z": LEVELS}, "z").role == "auto"
    with pytest.raises(InputError, match="no border"):
        read(plots, {"z": LEVELS}, "z", role="bands")


@pytest.mark.parametrize("field", [None, "ELEV_MAX"])
@pytest.mark.parametrize("role", ["auto", "bands"])
def test_the_dem_of_bands_is_the_cone(role, field):
    bands = [(above(z) - above(z + 10)) & SQUARE for z in LEVELS]
    frame = gpd.GeoDataFrame({"ELEV_MIN": LEVELS, "ELEV_MAX": LEVELS + 10}, geometry=bands)
    dem = make_dem(Input(frame, role=role, z_field=field), bounds=(14, -1, 36, 1), resolution=2, source_crs="local")
    assert dem.array[0, :8] == pytest.approx(35 - 2 * np.arange(8), abs=0.5)
    assert [(entry["role"], entry["guessed"]) for entry in dem.summary["roles"]] == [("bands", role == "auto")]
