import itertools

import ezdxf
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.ingest.drawings import drawing_notices
from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.errors import InputError
from rbfpu_gis.io.read.inputs import read_inputs, read_polygons

SPOTS = [[1000, 2000, 51.5], [1040, 2010, 53.25], [1020, 2060, 52]]
RING = [(1000, 2000), (1100, 2000), (1100, 2100)]


@pytest.fixture
def drawing():
    document = ezdxf.new()
    cross = document.blocks.new("CROSS")
    cross.add_line((-1, -1), (1, 1))
    cross.add_circle((0, 0), 1)
    return document


@pytest.fixture
def read(drawing, tmp_path):
    def run(fmt="asc", **options):
        drawing.saveas(tmp_path / "a.dxf", fmt=fmt)
        return read_inputs(tmp_path / "a.dxf", ReadOptions(**options))

    return run


def vertices(inputs):
    return np.concatenate([layer.xyz for layer in inputs.layers]).round(9).tolist()


@pytest.mark.parametrize("fmt", ["asc", "bin"])
def test_a_symbol_is_one_point_at_its_z(drawing, read, fmt):
    pole = drawing.blocks.new("POLE")
    pole.add_line((0, 0, 0), (0, 0.1, 8))
    for spot, block in zip(SPOTS, ("CROSS", "CROSS", "POLE"), strict=True):
        drawing.modelspace().add_blockref(block, spot, {"rotation": 30, "xscale": 5, "layer": block})
    assert vertices(read(fmt)) == SPOTS
    assert vertices(read(fmt, layer="cross")) == vertices(read(fmt, where="BlockName = 'CROSS'")) == SPOTS[:2]


@pytest.mark.parametrize(("tag", "options"), [("ELEV", {}), ("Höhe", {}), ("A2", {"z_field": "a2"})])
def test_a_flat_symbol_has_the_height_of_its_attribute(drawing, read, tag, options):
    for number, (x, y, z) in enumerate(SPOTS):
        insert = drawing.modelspace().add_blockref("CROSS", (x, y))
        insert.add_attrib("PT", str(700 + 3 * number), (x + 2, y + 2))
        insert.add_attrib(tag, str(z), (x + 2, y))
    assert vertices(read(**options)) == SPOTS


@pytest.mark.parametrize("options", [{}, {"z_field": "ELEV"}, {"layer": "0"}])
def test_contours_and_each_kind_of_symbol_keep_their_own_heights(drawing, read, options):
    space = drawing.modelspace()
    space.add_lwpolyline(RING, dxfattribs={"elevation": 50})
    for (x, y, z), tag, drawn_at in zip(SPOTS, ("ELEV", "RL", "PT"), (0, 0, 52), strict=True):
        space.add_blockref("CROSS", (x, y, drawn_at)).add_attrib(tag, "7" if tag == "PT" else str(z))
    space.add_blockref("CROSS", (900, 1900)).add_attrib("SHEET", "4")
    found = read(**options)
    assert sorted(vertices(found)) == sorted([[x, y, 50] for x, y in RING] + SPOTS)
    assert [notice.count for notice in found.notices if notice.warning] == [1]


def test_a_block_that_holds_a_survey_is_expanded(drawing, read):
    survey = drawing.blocks.new("SURVEY")
    survey.add_lwpolyline([(0, 0), (30, 0)], dxfattribs={"elevation": 50})
    survey.add_blockref("CROSS", (10, 20, 52))
    drawing.modelspace().add_blockref("SURVEY", (1000, 2000, 1), {"rotation": 90, "layer": "TOPO"})
    assert vertices(read(layer="TOPO")) == [[1000, 2000, 51], [1000, 2030, 51], [980, 2010, 53]]


def test_a_block_that_holds_itself_is_refused(drawing, read):
    drawing.blocks.new("LOOP").add_blockref("LOOP", (1, 1, 1))
    drawing.modelspace().add_blockref("LOOP", (0, 0))
    with pytest.raises(InputError, match=r"a\.dxf"):
        read()


def test_the_elevation_of_a_polyline(drawing, read, tmp_path):
    space = drawing.modelspace()
    space.add_polyline2d([(x, y, 45) for x, y in RING])
    space.add_polyline3d([(x, y, 47) for x, y in RING])
    assert [z for *_, z in vertices(read())] == [45] * 3 + [47] * 3
    assert not drawing_notices(tmp_path / "a.dxf", "a")
    space.add_polyline2d(RING, close=True, dxfattribs={"elevation": (0, 0, 50)})
    assert [z for *_, z in vertices(read())] == [45] * 3 + [47] * 3 + [50] * 4
    assert len(read_polygons(tmp_path / "a.dxf", None, ReadOptions())) == 1
    assert [notice.code for notice in drawing_notices(tmp_path / "a.dxf", "a")] == ["unread_entities"]


def test_both_readers_agree_and_count_what_they_leave_out(drawing, read):
    space = drawing.modelspace()
    space.add_point(SPOTS[0])
    space.add_lwpolyline(RING, dxfattribs={"elevation": -50, "extrusion": (0, 0, -1)})
    space.add_3dface([(1000, 2000, 50), (1010, 2000, 51), (1000, 2010, 52)])
    space.add_text("51.5")
    drawing.paperspace().add_line((0, 0, 9), (1, 1, 9))
    quick = read()
    space.add_xline((0, 0), (1, 0))
    full = read()
    assert vertices(full) == vertices(quick)
    counts = [{notice.code: notice.count for notice in found.notices if notice.count} for found in (quick, full)]
    assert counts == [{"annotation": 2}, {"annotation": 2, "unread_entities": 1}]


@given(st.integers(0, 10_000), st.sampled_from([None, "nan", "1e400", "", "0", "-1", "INSERT"]))
def test_a_damaged_drawing_gives_finite_heights_or_a_clear_error(drawing, tmp_path, position, value):
    if not (whole := tmp_path / "whole.dxf").exists():
        drawing.modelspace().add_blockref("CROSS", SPOTS[0]).add_attrib("ELEV", "51.5")
        drawing.modelspace().add_polyface().append_face(SPOTS)
        drawing.saveas(whole)
    lines = whole.read_text().split("\n")
    start = lines.index("ENTITIES")
    at = start + position % (lines.index("ENDSEC", start) - start)
    lines[at : at + 1] = [] if value is None else [value]
    (tmp_path / "a.dxf").write_text("\n".join(lines))
    try:
        assert np.isfinite(vertices(read_inputs(tmp_path / "a.dxf", ReadOptions()))).all()
    except InputError as error:
        assert "a.dxf" in str(error)


def test_an_arc_beside_a_block_stays_round_and_level(drawing, read):
    drawing.modelspace().add_blockref("CROSS", (1000, 2000, 53))
    drawing.modelspace().add_circle((1000, 2000, 50.1), 100)
    ring = read().layers[0].xyz
    np.testing.assert_allclose(np.hypot(*(ring[:, :2] - (1000, 2000)).T), 100, rtol=1e-3)
    assert len(ring) > 60 and set(ring[:, 2]) == {50.1}


def test_splines_of_fit_points_and_thick_circles_are_one_line_each(drawing, read):
    space = drawing.modelspace()
    space.add_spline([(0, 0, 10), (5, 4, 10), (10, 0, 10)])
    space.add_circle((0, 0, 12), 25, dxfattribs={"thickness": 5})
    (layer,) = read().layers
    assert layer.as_lines().levels.tolist() == [10, 12] and set(layer.xyz[:, 2]) == {10, 12}


def test_blocks_that_would_expand_too_far_are_refused_by_their_count(drawing, read):
    blocks = [drawing.blocks.new(f"B{depth}") for depth in range(12)]
    for outer, inner in itertools.pairwise(blocks):
        for copy in range(10):
            outer.add_blockref(inner.name, (copy, 0, 0))
    blocks[-1].add_polyline3d([(1000, 1000, 5), (1100, 1000, 6)])
    drawing.modelspace().add_blockref("B0", (0, 0, 0))
    with pytest.raises(InputError, match="5,000,000 entities"):
        read()
