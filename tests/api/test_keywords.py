"""The signatures and docstrings of the public functions agree with the option dataclasses."""

import inspect
import re
import typing

import pytest

from rbfpu_gis import OptionError, batch, fill_dem, make_dem, validate
from rbfpu_gis.core.options import DECLARED, options_of

OF_A_DEM = options_of("dem")
OPTIONS = {
    make_dem: OF_A_DEM,
    batch: options_of("batch"),
    validate: options_of("validate"),
    fill_dem: options_of("fill"),
}


@pytest.mark.parametrize("function", OPTIONS)
def test_the_signature_has_each_option_with_its_default(function):
    parameters = inspect.signature(function).parameters.values()
    shown = {item.name: item.default for item in parameters if item.kind is item.KEYWORD_ONLY}
    for name in ("progress", "cancel", "seamless", "inputs"):
        shown.pop(name, None)
    assert shown == {name: DECLARED[name].default for name in OPTIONS[function]}


@pytest.mark.parametrize("function", OPTIONS)
def test_each_option_has_a_real_type_that_allows_none(function):
    hints = typing.get_type_hints(function)
    for name in OPTIONS[function]:
        kinds, argument = set(typing.get_args(hints[name])), DECLARED[name].metadata
        kind = argument.get("type", bool if argument.get("action") == "store_true" else type(None))
        assert type(None) in kinds and typing.Any not in kinds, name
        assert kind in kinds or (kind,) in map(typing.get_args, kinds), name


@pytest.mark.parametrize("function", OPTIONS)
def test_the_docstring_describes_each_parameter_once(function):
    section = inspect.getdoc(function).partition("\nParameters\n")[2].partition("\n\nReturns\n")[0]
    described = re.findall(r"^(\w+) : \S.*\n    \S", section, re.MULTILINE)
    assert sorted(described) == sorted(inspect.signature(function).parameters.keys() - {"options"})


@pytest.mark.parametrize("function", OPTIONS)
def test_every_option_is_passed_on_and_a_misspelt_one_is_named(function, survey, tmp_path):
    arguments = (survey, tmp_path / "out") if function is batch else (survey,)
    with pytest.raises(OptionError, match=r"There is no option extrapolat\. Did you mean extrapolate\?"):
        function(*arguments, extrapolat=True)
    with pytest.raises(OptionError, match=r"^threads must be a whole number"):
        function(*arguments, threads=0)


def test_none_stands_for_the_default(survey):
    assert make_dem(survey, **dict.fromkeys(OF_A_DEM)).summary["settings"] == make_dem(survey).summary["settings"]
    assert validate(survey, **dict.fromkeys(DECLARED)).rmse == validate(survey).rmse
