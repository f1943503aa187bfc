"""The parameters, and the options that they fill. Defaults, choices and help come from the option dataclasses."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import Field, dataclass
from typing import Any

from qgis.core import (
    QgsProcessing,
    QgsProcessingParameterBoolean,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterNumber,
)

from rbfpu_gis.core.options import DECLARED
from rbfpu_gis.core.options.declare import help_sentence
from rbfpu_gis.core.options.roles import LINE_ROLES

from .wording import LABELS, label_with_unit

GEOTIFF_SUFFIXES = ("tif", "tiff")
#: The numbers that are not set by default and may be negative.
_SIGNED = ("Z_MIN", "Z_MAX", "CHECKPOINT_Z_OFFSET")

_TYPES = QgsProcessing.SourceType
POINTS, LINES, POLYGONS = _TYPES.TypeVectorPoint, _TYPES.TypeVectorLine, _TYPES.TypeVectorPolygon


@dataclass(frozen=True)
class Role:
    """A parameter that takes a layer, with the parameter that names its height field, if it has one.

    `role` is the role of its layer, as in `core.options.inputs`. Most are advanced, since the dialog takes further
    layers in a table. They serve models, whose steps fill them.
    """

    name: str
    field: str | None
    geometries: tuple[Any, ...]
    help: str
    role: str = "auto"
    is_required: bool = False
    is_advanced: bool = True

    def definitions(self) -> list[QgsProcessingParameterDefinition]:
        label, is_optional = LABELS[self.name], not self.is_required
        layer = QgsProcessingParameterFeatureSource(self.name, label, list(self.geometries), optional=is_optional)
        if self.field is None:
            return [described(layer, self.help, self.is_advanced)]
        # Any type of field, since heights are often stored as text.
        field = QgsProcessingParameterField(self.field, LABELS[self.field], None, self.name, optional=True)
        text = "If none is chosen, the geometry's Z is used, or else the only field that can hold heights."
        if self.role in LINE_ROLES:
            text = (
                "If none is chosen, Z or a field named as a height is used. Without either, heights come from the data."
            )
        return [described(layer, self.help, self.is_advanced), described(field, text, advanced=is_optional)]


INPUT = Role(
    "INPUT",
    "Z_FIELD",
    (POINTS, LINES, POLYGONS),
    "Points, lines or polygon outlines with heights.",
    is_required=True,
    is_advanced=False,
)
SPOT_HEIGHTS = Role("SPOT_HEIGHTS", "SPOT_HEIGHTS_Z_FIELD", (POINTS, LINES, POLYGONS), "More heights, in any CRS.")
BREAKLINES = Role(
    "BREAKLINES",
    "BREAKLINES_Z_FIELD",
    (LINES, POLYGONS),
    "Lines across which the slope may change, such as road edges and ditches, with or without heights.",
    "breaklines",
)
CLIFFS = Role(
    "CLIFFS",
    "CLIFFS_Z_FIELD",
    (LINES, POLYGONS),
    "Lines across which the height may jump, with or without heights.",
    "cliffs",
)
STREAMS = Role(
    "STREAMS",
    "STREAMS_Z_FIELD",
    (LINES,),
    "Lines along which the ground must fall, drawn in either direction, with or without heights.",
    "streams",
)
SINKS = Role(
    "SINKS",
    "SINKS_Z_FIELD",
    (POINTS, POLYGONS, LINES),
    "Points or polygons at real hollows, which are kept when false sinks are cleared.",
    "sinks",
)
SHORELINE = Role(
    "SHORELINE", None, (LINES, POLYGONS), "Lines or polygon outlines that lie at the water level.", "shoreline"
)
LAKES = Role(
    "LAKES",
    "LAKES_Z_FIELD",
    (POLYGONS, LINES),
    "Polygons that are flat, at their own height or their shore's.",
    "lakes",
)
BOUNDARY = Role("BOUNDARY", None, (POLYGONS, LINES), "Only cells inside these polygons get a height.", "boundary")
CHECKPOINTS = Role(
    "CHECKPOINTS",
    "CHECKPOINT_Z_FIELD",
    (POINTS, LINES),
    "Heights that were measured on their own, to compare the DEM with. Without them, data is held out.",
    is_advanced=False,
)


@dataclass(frozen=True)
class Setting:
    """A parameter that fills the option of the same name in lower case. Its help is that of the `command`'s flag."""

    name: str
    advanced: bool = True
    command: str = "dem"

    @property
    def option(self) -> Field:
        return DECLARED[self.name.lower()]

    @property
    def choices(self) -> tuple[str | None, ...]:
        """The values behind an enum's indexes; None, for "automatic", comes first where that is the default."""
        named = tuple(self.option.metadata.get("choices", ()))
        return (None, *named) if named and self.option.default is None else named

    def definitions(self) -> list[QgsProcessingParameterDefinition]:
        name, label, default, kind = self.name, LABELS[self.name], self.option.default, self.option.metadata.get("type")
        if self.choices:
            titles = [choice or "automatic" for choice in self.choices]
            parameter = QgsProcessingParameterEnum(name, label, titles, defaultValue=self.choices.index(default))
        elif kind is None:
            parameter = QgsProcessingParameterBoolean(name, label, default)
        else:
            parameter = number(name, default, whole=kind is int)
        if self.advanced:  # QGIS 3.22 calls a saved model invalid if it lacks a newer parameter that is not optional.
            parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagOptional)
        return [described(parameter, help_sentence(self.option, self.command), self.advanced)]

    def value(self, algorithm: Any, parameters: dict[str, Any], context: Any) -> Any:
        """The option's value; None if it is not set."""
        kind = self.option.metadata.get("type")
        if self.choices:
            return self.choices[algorithm.parameterAsEnum(parameters, self.name, context)]
        if kind is None:
            return algorithm.parameterAsBoolean(parameters, self.name, context)
        if not algorithm.parameterAsString(parameters, self.name, context):
            return None
        return kind(algorithm.parameterAsDouble(parameters, self.name, context))


DEPTH = Setting("DEPTH", advanced=False)


def settings(names: str, advanced: bool = True) -> tuple[Setting, ...]:
    return tuple(Setting(name, advanced) for name in names.split())


def number(name: str, default: Any, whole: bool = False) -> QgsProcessingParameterNumber:
    kinds = QgsProcessingParameterNumber.Type
    parameter = QgsProcessingParameterNumber(
        name, label_with_unit(name), kinds.Integer if whole else kinds.Double, default, optional=default is None
    )
    if default is None and name not in _SIGNED:
        parameter.setMinimum(0)  # "Not set" lies just below the minimum, so the arrows start from here
    return parameter


def described(parameter: Any, text: str, advanced: bool = False) -> QgsProcessingParameterDefinition:
    """Give `parameter` its tooltip, and its place under Advanced if it belongs there."""
    parameter.setHelp(text)
    if advanced:
        parameter.setFlags(parameter.flags() | QgsProcessingParameterDefinition.Flag.FlagAdvanced)
    return parameter


def option_help(name: str) -> str:
    return help_sentence(DECLARED[name])


def option_default(name: str) -> Any:
    return DECLARED[name].default


def with_enum_indexes(parameters: dict[str, Any], known: Iterable[Setting]) -> dict[str, Any]:
    """Let scripts give a choice by its name, as on the command line, as well as by Processing's index."""
    parameters = dict(parameters)
    for setting in known:
        value = parameters.get(setting.name)
        if isinstance(value, str) and value in setting.choices:
            parameters[setting.name] = setting.choices.index(value)
    return parameters
