import numpy as np
import pytest

from rbfpu_gis.core.ingest.heights import NoHeights, RawLayer, choose_source, require_named_field
from rbfpu_gis.errors import InputError

HEIGHTS = [10, 20, 35]


def points(z=np.nan, **fields):
    xyz = np.column_stack([[0, 1, 2], [0, 1, 0], np.broadcast_to(z, 3)]).astype(float)
    return RawLayer("spots", xyz, np.arange(3), fields=fields)


@pytest.mark.parametrize(
    ("layer", "expected"),
    [
        (points(ELEV=HEIGHTS, other=[5, 9, 2]), "ELEV"),
        (points(Höhe=HEIGHTS, other=[5, 9, 2]), "Höhe"),
        (points(elev_error=[1, 3, 2], GroundElev=HEIGHTS), "GroundElev"),
        (points(value=HEIGHTS, OBJECTID=[4, 9, 7], Shape_Leng=[3.5, 1, 2], empty=[None] * 3), "value"),
        (points(value=HEIGHTS, serial=[101, 102, 103], sheet=[7, 7, 7], major=[0, 1, 0]), "value"),
        (points(Name=["10 m", "20 m", "35 m"], note=["a", "b", "c"]), "Name"),
        (points(elev=HEIGHTS, contour=HEIGHTS), "elev"),
        (points(0, elev=HEIGHTS), "elev"),
        (points(-9999, elev=HEIGHTS), "elev"),
        (points(1, elev=HEIGHTS), "elev"),
        (points([10, 0, 0], elev=HEIGHTS), "elev"),
        (points(HEIGHTS, elev=[0, 0, 0]), None),
        (points([10.2, 19.9, 35.1], elev=HEIGHTS), None),
        (points(HEIGHTS, other=[5, 9, 2]), None),
    ],
)
def test_the_source_is_found(layer, expected):
    field, notices = choose_source(layer)
    assert field == expected
    assert not any(notice.warning for notice in notices)


def test_the_first_named_field_that_the_layer_has_wins_in_any_case():
    layer = points(HEIGHTS, a=HEIGHTS, B=HEIGHTS)
    assert choose_source(layer, ["missing", "b", "a"])[0] == "B"
    assert choose_source(layer, ["z", "a"])[0] is None


def test_z_that_differs_from_the_field_is_remarked_on():
    field, (notice,) = choose_source(points([3, 6, 10.7], elev=HEIGHTS))
    assert field is None
    assert notice.warning
    assert "--z-field elev" in notice.message


def test_several_candidates_are_listed():
    with pytest.raises(InputError, match=r"Depth_ft, Depth_m.*--z-field.*ID"):
        choose_source(points(ID=HEIGHTS, Depth_ft=HEIGHTS, Depth_m=[3, 6, 10.7]))


@pytest.mark.parametrize("layer", [points(), points(0), points(id=HEIGHTS), points(elev=[None] * 3, lanes=[2, 4, 1])])
def test_nothing_else_stands_in_for_heights(layer):
    with pytest.raises(NoHeights):
        choose_source(layer)


def test_a_misspelt_field_is_refused_even_if_there_is_z():
    with pytest.raises(InputError, match="Did you mean --z-field ELEV"):
        require_named_field([points(HEIGHTS, ELEV=HEIGHTS)], ["elevv"])
