import numpy as np
import pytest

from rbfpu_gis.core.ingest.heights import RawLayer, read_heights
from rbfpu_gis.core.options import ReadOptions


def lines(*heights, cad=False, **fields):
    """A line for each list of Z values."""
    xyz = np.array([(x, y, z) for y, line in enumerate(heights) for x, z in enumerate(line)], dtype=float)
    sizes = np.array([len(line) for line in heights])
    return RawLayer("lines", xyz, np.arange(len(sizes)) + 1, sizes, fields=fields, cad=cad)


def read(raw, **options):
    return read_heights(raw, ReadOptions(**options))


def test_features_without_a_height_are_counted_and_placed():
    reading = read(lines(*[[np.nan] * 2] * 5, elev=["10", None, "-9999", "high", 0]))
    (layer,) = reading.layers
    assert layer.ids.tolist() == [1, 5]
    assert layer.xyz[:, 2].tolist() == [10, 10, 0, 0]
    (notice,) = (notice for notice in reading.notices if notice.code == "skipped")
    assert notice.count == 3
    assert "3 skipped" in notice.message
    assert [(place.label, place.y) for place in notice.places] == [(f"lines feature {n + 1}", n) for n in (1, 2, 3)]


def test_a_line_is_cut_at_a_vertex_without_height():
    reading = read(lines([1, 2, np.nan, 4, -9999, 6, 7], [8, 9]))
    (layer,) = reading.layers
    assert [part[:, 2].tolist() for part in np.split(layer.xyz, layer.offsets[1:-1])] == [
        [1, 2],
        [4, 4],
        [6, 7],
        [8, 9],
    ]
    assert layer.ids.tolist() == [1, 1, 1, 2]
    assert [(notice.code, notice.count) for notice in reading.notices] == [("skipped_vertices", 2)]


def test_points_and_lines_are_separate():
    line, point = read(lines([5], [1, 2], [6])).layers
    assert (line.ids.tolist(), point.ids.tolist(), point.offsets) == ([2], [1, 3], None)


def test_depth_and_scale():
    (layer,) = read(lines([0, 10]), depth=True, z_scale=0.3048).layers
    assert layer.xyz[:, 2].tolist() == [0, -3.048]
    assert not np.signbit(layer.xyz[0, 2])


@pytest.mark.parametrize(("values", "depth", "warned"), [([2], False, True), ([2], True, False), ([-2], True, True)])
def test_the_sign_of_depths_is_questioned(values, depth, warned):
    notices = read(lines([np.nan] * 2, Depth=values), depth=depth).notices
    assert any(notice.code == "depth_sign" for notice in notices) == warned


@pytest.mark.parametrize(
    ("raw", "options", "kept"),
    [
        (lines([0, 0], [100, 100], [105, 105], cad=True), {"z_field": "Z"}, [1, 2, 3]),
        (lines([0, 0], [100, 100], [105, 105], cad=True), {"z_field": "elev"}, [2, 3]),
        (lines([0, 0], [5, 5], [10, 10]), {}, [1, 2, 3]),
        (lines([0, 0], [0, 0], [5, 5], [10, 10], cad=True, Layer=["road", "topo", "topo", "topo"]), {}, [2, 3, 4]),
    ],
)
def test_zero_is_a_height_only_where_it_fits(raw, options, kept):
    assert read(raw, **options).layers[0].ids.tolist() == kept


def test_the_name_of_the_field_states_the_unit():
    readings = [read(lines([np.nan] * 2, **{name: [5]})) for name in ("elev_ft", "Elev (m)", "elev")]
    assert [reading.unit for reading in readings] == ["ft", "m", None]
