"""Numbers that are only guessed to be heights: alone as terrain, and beside surer layers."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.ingest.heights import NoHeights, RawLayer
from rbfpu_gis.core.ingest.roles import read_layer
from rbfpu_gis.core.options.inputs import InputOptions
from rbfpu_gis.core.screening.agreement import in_agreement
from rbfpu_gis.errors import InputError

XY = np.random.default_rng(0).uniform(0, 1000, (60, 2))
#: The ground rises to the east, from 0 to 100.
GROUND = XY[:, 0] / 10


def points(xy=XY, name="spots", **fields):
    return RawLayer(name, np.column_stack([xy, np.full(len(xy), np.nan)]), np.arange(len(xy)), fields=fields)


def lines(ends, **fields):
    xy = np.concatenate([np.linspace(start, end, 30) for start, end in ends])
    xyz = np.column_stack([xy, np.full(len(xy), np.nan)])
    return RawLayer("lines", xyz, np.arange(len(ends)), np.full(len(ends), 30), fields=fields)


def contours(field="ELEV", step=50):
    x = np.arange(0, 1001, step)
    return lines([((at, 0), (at, 1000)) for at in x], **{field: x / 10})


def kept(*raws, **options):
    readings = [read_layer(replace(raw, xyz=raw.xyz.copy()), InputOptions(**options)) for raw in raws]
    return in_agreement([replace(layer, source=reading.source) for reading in readings for layer in reading.layers])[0]


@pytest.mark.parametrize(
    ("raw", "reason"),
    [
        (points(v=np.delete(np.arange(1, 64), [3, 9, 20])), "ids"),
        (points(Name=[str(7 * n + 100) for n in range(60)]), "ids"),
        (points(v=np.arange(60) % 4 + 1), "classes"),
        (points(v=np.random.default_rng(1).uniform(5, 30, 60)), "neighbours differ"),
        (points(v=np.where(XY[:, 0] > 500, 100, 25)), "only two"),
        (points(v=XY[:, 0] + 5e5), "too large"),
        (lines([((0, 0), (50, 50)), ((0, 90), (50, 50)), ((50, 50), (99, 50))], v=[12.5, 20, 32.5]), "join"),
    ],
)
def test_numbers_that_are_no_terrain_are_refused(raw, reason):
    with pytest.raises(NoHeights, match=f"{reason}.*--z-field"):
        kept(raw)
    assert kept(raw, z_field=next(iter(raw.fields)))


@pytest.mark.parametrize("raw", [points(v=GROUND), points(v=GROUND.round()), contours("v"), contours("v", 250)])
def test_terrain_is_taken_from_a_field_of_any_name(raw):
    assert np.ptp(kept(raw)[0].xyz[:, 2]) > 90


STREAMS = [((900, y), (300, y)) for y in (100, 400, 800)]


@pytest.mark.parametrize(
    "other",
    [
        lines(STREAMS, v=[2.5, 11, 4]),
        points(XY[GROUND > 50][:3], HEIGHT=[12, 30.5, 8]),
        points(XY[GROUND < 8][:3], "LIGHTS", HEIGHT=[12, 14, 11]),
        points(XY[:1], Name=["700"]),
    ],
)
@pytest.mark.parametrize("field", ["ELEV", "HEIGHT"])
def test_numbers_that_do_not_fit_the_other_data_are_refused(other, field):
    with pytest.raises(InputError, match=f"{other.name} seems to hold no heights.*--z-field"):
        kept(other, contours(field))
    assert len(kept(other, contours(field), z_field=[field, *other.fields])) == 2


@pytest.mark.parametrize(
    "other",
    [
        points(v=GROUND + 3),
        points(HEIGHT=GROUND + 20),
        points(XY + np.array([1000, 0]), v=GROUND + 100),
        points(XY + np.array([1000, 0]), HEIGHT=GROUND * 9 + 100),
    ],
)
def test_heights_that_fit_or_cover_other_ground_are_kept(other):
    assert len(kept(contours(), other)) == 2


def test_small_numbers_do_not_pass_for_low_ground():
    x = np.arange(0, 1001, 20)
    plain_and_mountain = lines([((at, 0), (at, 1000)) for at in x], ELEV=np.maximum(x / 100, (x - 650) * 3))
    with pytest.raises(InputError, match="seems to hold no heights"):
        kept(plain_and_mountain, points(v=XY[:, 1] / 100))


def test_a_few_summits_do_not_refute_the_contours():
    assert len(kept(points(np.array([[990, 100], [995, 500], [985, 900]]), ELEV=[99, 99.5, 98.5]), contours("v"))) == 2


@pytest.mark.parametrize(
    "decoy",
    [{"ELEVACC": GROUND[::-1]}, {"BaseHeight": GROUND[::-1]}, {"level": [3] * 60}, {"tree_height": GROUND[::-1]}],
)
def test_a_decoy_does_not_block_the_heights(decoy):
    np.testing.assert_array_equal(kept(points(**decoy, ELEVATION=GROUND))[0].xyz[:, 2], GROUND)


@pytest.mark.parametrize(
    "template",
    [
        '"name"=>"P 4","ele"=>"{}"',
        '{{"ref": 12, "ele": {}}}',
        "Code: GND Elevation: {} m<br>Accuracy: 2 m",
        "<table><tr><th>FID</th><td>4</td></tr><tr><th><b>Höhe:</b></th>\n<td>{}&nbsp;m</td></tr></table>",
        "Antenna height = 2; Elev (ft) = {}",
        "EL. {}",
    ],
)
@given(st.lists(st.integers(-9000, 90000), min_size=3, max_size=3))
def test_heights_inside_a_text(template, hundredths):
    heights = [number / 100 for number in hundredths]
    raw = points(XY[:3], description=[template.format(height) for height in heights], Name=[5, 17, 11])
    assert read_layer(raw, InputOptions()).layers[0].xyz[:, 2].tolist() == heights


def test_any_key_can_be_named_and_one_name_makes_no_field():
    raw = points(XY[:3], tags=[{"nn": 5.5}, {"nn": "7"}, None], Name=["Level 2", "Oak", "Ash"])
    assert kept(raw, z_field="nn")[0].xyz[:, 2].tolist() == [5.5, 7]
    with pytest.raises(NoHeights):
        kept(raw)
