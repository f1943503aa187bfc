"""Input, and the KEY=VALUE words that state one."""

import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis import Input, OptionError
from rbfpu_gis.core.options import ReadOptions
from rbfpu_gis.core.options.inputs import KEYS, as_input, input_words, options_for, parse_input

names = st.text(min_size=1).filter(str.strip)
numbers = st.floats(allow_nan=False, allow_infinity=False)
SETTINGS = {
    "role": st.sampled_from(["points", "contours", "bands", "tin", "breaklines", "cliffs"]),
    "z_field": st.lists(names, min_size=1, max_size=3),
    "layer": names,
    "where": names,
    "columns": st.sampled_from(["xyz", "E,N,RL"]),
    "encoding": st.just("cp1252"),
    "decimal": st.sampled_from([",", "point"]),
    "source_crs": st.sampled_from(["local", "EPSG:32633", "+proj=utm +zone=33"]),
    "depth": st.booleans(),
    "z_scale": numbers.filter(bool),
    "z_offset": numbers,
    "nodata": st.lists(numbers, min_size=1, max_size=3),
    "classes": st.just("all") | st.lists(st.integers(0, 255), min_size=1, max_size=3),
    "band": st.integers(1, 9),
    "heights": st.just(True),
    "error": numbers.map(abs),
    "error_field": names,
}


def test_input_takes_every_key():
    assert set(Input.__init__.__kwdefaults__) == set(KEYS) == set(SETTINGS)


@given(st.fixed_dictionaries({}, optional=SETTINGS))
def test_words_give_the_same_input_again(settings):
    item = Input("a.csv", **settings)
    for again in (parse_input("a.csv", input_words(item), "a.csv"), pickle.loads(pickle.dumps(item))):
        assert (again.role, again.settings) == (item.role, item.settings)


@given(st.lists(st.text() | st.builds("{}={}".format, st.sampled_from(KEYS), st.text() | st.floats()), max_size=3))
def test_any_words_are_understood_or_refused_by_name(words):
    try:
        item = parse_input("a.csv", words, "a.csv")
    except OptionError as error:
        assert str(error).startswith("--input a.csv: ")
    else:
        assert len(input_words(item)) <= len(words)


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("z-feild=A", "no key z-feild. Did you mean z-field?"),
        ("quux=1", "The keys are role, z-field, layer"),
        ("role=brakelines", "Did you mean breaklines?"),
        ("role=roads", "There is no role roads."),
        ("depth=maybe", "depth must be yes or no"),
        ("depth", "depth needs a value, as in depth=yes"),
        ("z-scale=feet", "z-scale must be a number, not 'feet'"),
        ("z-offset=nan", "z-offset must be a number"),
        ("error=-1", "error must be zero or a positive number"),
        ("error=", "error needs a value"),
        ("error=1 error=2", "error is given twice"),
        ("depth=yes b.shp", "b.shp is not KEY=VALUE. If it is another input, give it an --input of its own"),
        ("tiles/x=3/b.shp", "is not KEY=VALUE"),
        ("role=shoreline z-field=H", "z-field has no meaning for the role shoreline"),
    ],
)
def test_wrong_words(words, complaint):
    with pytest.raises(OptionError) as caught:
        parse_input("a.csv", words.split(), "a.csv")
    assert complaint in str(caught.value)


def test_wrong_keywords():
    with pytest.raises(OptionError, match=r"Did you mean z_scale\?"):
        Input("a.csv", zscale=2)
    with pytest.raises(OptionError, match="breaklines cannot take an input with the role cliffs"):
        as_input(Input("a.shp", role="cliffs"), "breaklines")


def test_settings_overrule_the_job_and_supporting_inputs_ignore_its_filters():
    job = ReadOptions(z_field="H", layer="a", where="b = 1", depth=True, z_scale=2)
    main, lines = (options_for(Input("a", role=role, depth=False), job) for role in ("points", "cliffs"))
    assert (main.z_field, main.layer, main.where, main.depth, main.z_scale) == (("H",), ("a",), "b = 1", False, 2)
    assert (lines.z_field, lines.layer, lines.where, lines.depth, lines.z_scale) == ((), (), None, False, 2)
