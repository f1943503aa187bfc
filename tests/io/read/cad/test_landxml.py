import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis import Input, batch, make_dem
from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.errors import InputError, LimitError
from rbfpu_gis.io.files import is_readable
from rbfpu_gis.io.read import safe_xml
from rbfpu_gis.io.read.inputs import read_inputs

#: x, y and z of a plane that rises to the east by 1 in 50, and to the north by 2 in 50.
CORNERS = [(500_000, 5_200_000, 10), (500_050, 5_200_000, 11), (500_050, 5_200_050, 13), (500_000, 5_200_050, 12)]
FACES = "<F>1 2 3</F><F>1 3 4</F>"
POINTS = (
    '<CgPoints name="topo"><CgPoint name="7" code="GND">5200010 500020 10.8</CgPoint>'
    '<CgPoint name="8" code="TREE">5200030 500020 12</CgPoint><CgPoint name="9">5200040 500020</CgPoint>'
    '<CgPoint name="10">5200045 500020 0</CgPoint></CgPoints><CgPoints name="all"><CgPoint pntRef="7"/></CgPoints>'
)
SOURCES = (
    "<SourceData><DataPoints><PntList3D>5200001 500002 3 5200004 500005 6</PntList3D></DataPoints>"
    "<Breaklines><Breakline><PntList3D>5200000 500000 10\n5200050 500050 13</PntList3D></Breakline></Breaklines>"
    '<Contours><Contour elev="11"><PntList2D>5200000 500050 5200025 500000</PntList2D></Contour></Contours>'
    "</SourceData>"
)


def surface(name="EG", corners=CORNERS, faces=FACES, sources=""):
    points = "".join(f'<P id="{n}">{y!r} {x!r} {z!r}</P>' for n, (x, y, z) in enumerate(corners, 1))
    definition = f'<Definition surfType="TIN"><Pnts>{points}</Pnts><Faces>{faces}</Faces></Definition>'
    return f'<Surfaces><Surface name="{name}">{sources}{definition}</Surface></Surfaces>'


def document(body, prologue='<?xml version="1.0"?>\n'):
    return f'{prologue}<LandXML xmlns="http://www.landxml.org/schema/LandXML-1.2">\n{body}</LandXML>'


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("landxml") / "site.xml"


@pytest.fixture(scope="module")
def read(path):
    def run(body, role=None, **options):
        path.write_bytes(body if isinstance(body, bytes) else document(body).encode())
        return read_inputs(Input(path, role=role), ReadOptions(**options))

    return run


def said(inputs):
    return " ".join(notice.message for notice in inputs.notices)


def test_a_surface_gives_its_triangles(path):
    path.write_text(document(surface()))
    x, y = np.meshgrid(np.arange(5, 50, 10), np.arange(45, 0, -10))
    np.testing.assert_allclose(make_dem(path, resolution=10).array, 10 + x / 50 + y / 25, atol=1e-5)
    assert is_readable(path)


def test_invisible_faces_and_other_elements_are_counted(read):
    found = read(POINTS + surface(faces='<F>1 2 3</F><F i="1">1 3 4</F>', sources=SOURCES) + "<Parcel/>")
    (layer,) = found.layers
    assert layer.role == "tin" and layer.xyz.tolist() == [list(CORNERS[n]) for n in (0, 1, 2, 0)]
    for count in ("1 Parcel", "1 invisible face", "1 source breakline", "1 source contour", "4 CgPoint"):
        assert count in said(found)


def test_one_of_several_surfaces_must_be_chosen(read):
    body = surface() + surface("FG", [(x, y, z + 5) for x, y, z in CORNERS])
    with pytest.raises(InputError, match="EG, FG with --layer"):
        read(body)
    with pytest.raises(InputError, match="no layer design"):
        read(body, layer="design")
    assert read(body, layer="fg").layers[0].xyz[:, 2].min() == 15


def test_survey_points(read):
    found = read(POINTS)
    assert (found.layers[0].ids.tolist(), found.layers[0].xyz[0].tolist()) == ([7, 8], [500_020, 5_200_010, 10.8])
    assert "2 skipped of 4 points" in said(found)
    assert read(POINTS + surface(), layer="CgPoints", where="code = 'GND'").layers[0].ids.tolist() == [7]


def test_source_data_is_read_if_there_are_no_faces_or_the_role_asks(read):
    found = read(surface(corners=[], faces="", sources=SOURCES))
    assert {layer.role: layer.xyz[-1].tolist() for layer in found.layers} == {
        "points": [500_005, 5_200_004, 6],
        "breaklines": [500_050, 5_200_050, 13],
        "contours": [500_000, 5_200_025, 11],
    }
    (lines,) = read(surface(sources=SOURCES), role="breaklines").layers
    assert lines.xyz[:, 2].tolist() == [10, 13]


@pytest.mark.parametrize(
    ("units", "code", "across", "up"),
    [
        ('Metric linearUnit="meter"', 32633, 1, 1),
        ('Metric linearUnit="millimeter"', 32633, 0.001, 0.001),
        ('Metric linearUnit="millimeter" elevationUnit="meter"', 32633, 0.001, 0.001),
        ('Metric linearUnit="meter" elevationUnit="kilometer"', 32633, 1, 1000),
        ('Imperial linearUnit="USSurveyFoot"', 32633, 1200 / 3937, 1),
        ('Imperial linearUnit="foot"', 2264, 1, 1),
    ],
)
def test_units_and_crs(read, units, code, across, up):
    corners = np.array(CORNERS) - ((-1e6, 4.5e6, 0) if code == 2264 else 0)
    stored = (corners / (across, across, up)).tolist()
    found = read(f'<Units><{units}/></Units><CoordinateSystem epsgCode="{code}"/>' + surface(corners=stored))
    assert found.crs.to_epsg() == code
    np.testing.assert_allclose(found.layers[0].xyz[:3], corners[:3], rtol=1e-12)


def test_a_crs_that_is_only_named_gets_a_warning(read):
    found = read('<CoordinateSystem name="NC83F"/>' + surface())
    assert found.crs is None and "calls its CRS NC83F" in said(found)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "shift_jis"])
def test_encodings(read, encoding):
    text = document(surface("現況") + surface(), f'<?xml version="1.0" encoding="{encoding}"?>')
    assert read(text.encode(encoding), layer="現況").layers[0].xyz[:3].tolist() == list(map(list, CORNERS[:3]))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 3 4", "1 3 5", "line 3: a face has the corner '5'"),
        ("1 3 4", "1 3", "2 corners"),
        ('id="4"', 'id="3"', "have the id 3"),
        (" 13<", " 13,5<", "decimal points"),
        (" 13<", " 13 5<", "2 or 3 numbers"),
    ],
)
def test_faults_are_named(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(surface().replace(old, new))


@pytest.mark.parametrize("doctype", ['[<!ENTITY z "13">]', '[<!ENTITY z SYSTEM "z.txt">]', 'SYSTEM "z.dtd"'])
def test_entities_are_never_expanded(read, path, doctype):
    path.with_name("z.txt").write_text("13")
    path.with_name("z.dtd").write_text('<!ENTITY z "13">')
    with pytest.raises(InputError, match="entity z"):
        read(document(surface().replace(" 13<", " &z;<"), f"<!DOCTYPE LandXML {doctype}>").encode())


def test_limits(read, monkeypatch):
    assert read("<a>" * 63 + "</a>" * 63 + surface()).layers
    with pytest.raises(LimitError, match="more than 64 deep"):
        read("<a>" * 64 + "</a>" * 64 + surface())
    monkeypatch.setattr(safe_xml, "MAX_TEXT", 1 << 20)
    with pytest.raises(LimitError, match="characters"):
        read("<a>" + "1 " * (2 << 20) + "</a>")
    monkeypatch.setattr(safe_xml, "MAX_BYTES", 100)
    with pytest.raises(LimitError, match="GB"):
        read(surface())


@given(st.data())
def test_any_surface_is_read_back_exactly(read, data):
    position = st.tuples(st.floats(1e5, 2e5), st.floats(3e5, 4e5), st.floats(-90, 900))
    corners = data.draw(st.lists(position, min_size=4, max_size=12))
    face = st.lists(st.integers(0, len(corners) - 1), min_size=3, max_size=4, unique=True)
    faces = data.draw(st.lists(st.tuples(face, st.booleans()), max_size=8))
    faces = [(ids, hidden) for ids, hidden in faces if len({corners[n] for n in ids}) == len(ids)]
    space = data.draw(st.sampled_from([" ", "\t", "\r\n  "]))
    text = "".join(f'<F i="{int(hidden)}">{space.join(str(n + 1) for n in ids)}</F>' for ids, hidden in faces)
    corners += [(1e5, 3e5, 1.0), (2e5, 3e5, 2.0), (2e5, 4e5, 3.0)]
    last = [len(corners) - n for n in (3, 2, 1)]
    (layer,) = read(surface(corners=corners, faces=text + "<F>{} {} {}</F>".format(*np.add(last, 1)))).layers
    visible = [ids for ids, hidden in faces if not hidden] + [last]
    assert layer.xyz.tolist() == [list(corners[n]) for ids in visible for n in (*ids, ids[0])]


WHOLE = document('<Units><Metric linearUnit="meter"/></Units>' + POINTS + surface(sources=SOURCES)).encode()


@given(st.integers(0, len(WHOLE) - 1))
def test_a_file_that_is_cut_short_is_refused(read, length):
    with pytest.raises(InputError):
        read(WHOLE[:length])


@given(st.integers(0, len(WHOLE)), st.integers(0, 30), st.binary(max_size=3) | st.sampled_from([b"nan", b"<F/>"]))
def test_damage_gives_finite_heights_or_a_clear_error(read, start, length, filling):
    try:
        found = read(WHOLE[:start] + filling + WHOLE[start + length :])
    except InputError as error:
        assert "site.xml" in str(error)
    else:
        assert all(np.isfinite(layer.xyz).all() for layer in found.layers)


@pytest.mark.parametrize("seamless", [False, True])
def test_a_sheet_s_own_breaklines_give_its_extent_as_in_a_single_dem(seamless, tmp_path):
    lines = "".join(f"<Breakline><PntList3D>{y} 0 {y / 10} {y} 100 11</PntList3D></Breakline>" for y in (0, 50, 100))
    points = "<DataPoints><PntList3D>20 20 3 30 20 4 30 30 4.5</PntList3D></DataPoints>"
    sources = f"<SourceData>{points}<Breaklines>{lines}</Breaklines></SourceData>"
    (path := tmp_path / "sheet.xml").write_text(
        document(f'<Surfaces><Surface name="EG">{sources}</Surface></Surfaces>')
    )
    (sheet,) = batch(path, tmp_path / "out", seamless=seamless, resolution=1)
    assert (sheet.height, sheet.width) == make_dem(path, resolution=1).shape == (100, 100)


@pytest.mark.parametrize(
    ("system", "options", "factor"),
    [('<CoordinateSystem epsgCode="32119"/>', {"source_crs": 2264}, 1), ("", {"crs": 32633}, 0.3048)],
)
@pytest.mark.filterwarnings("ignore::rbfpu_gis.DataWarning")
def test_positions_are_in_the_unit_of_the_crs_that_they_are_finally_taken_to_be_in(path, system, options, factor):
    corners = np.add(CORNERS, (1.5e6, -4.5e6, 0)).tolist()
    path.write_text(document(f'<Units><Imperial linearUnit="foot"/></Units>{system}' + surface(corners=corners)))
    assert make_dem(path, resolution=1, **options).bounds[0] == pytest.approx(2e6 * factor, abs=5)
