"""The layers of a job, each with its role and its own settings, taken from the parameters on the main thread.

A layer comes from a parameter of its own, such as BREAKLINES, or from a row of the table INPUTS.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsExpression,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingUtils,
    QgsVectorLayer,
)

from rbfpu_gis.core.options.inputs import Input, InputOptions, parse_input
from rbfpu_gis.core.options.roles import MAIN_ROLES
from rbfpu_gis.core.runtime.errors import InputError, OptionError
from rbfpu_gis.core.runtime.messages import Message

from .inputs_table import rows_of, split_settings
from .parameters import Role
from .wording import for_layer

#: What to do instead of each setting that says how to open a file, since QGIS has opened the layer already.
_CHOSEN_IN_QGIS = {
    "layer": "Name the layer itself, as in site.gpkg|layername=roads, or pick a CAD layer with where.",
    "columns": "Choose x and y when you add the table as a layer, and the heights with z-field.",
    "encoding": "Set the encoding in the layer's properties.",
    "classes": "Export the classes that you want as a layer of points.",
}


@dataclass(frozen=True)
class Source:
    """One layer of a job.

    Attributes
    ----------
    features
        QGIS's feature source.
    item
        Its role and its own settings.
    layer_uri, layer_id
        The provider and the source of the layer behind the features, and its id.
    field_parameter, field
        The name of the parameter for its height field, and the field chosen there. Either may be None.
    own_crs
        QGIS's CRS for the setting `source_crs`, or None if there is no such setting or it is "local".
    """

    features: Any
    item: Input
    layer_uri: tuple[str, str]
    layer_id: str
    field_parameter: str | None = None
    field: str | None = None
    own_crs: Any = None

    @property
    def name(self) -> str:
        """The layer's name. Its source is never recorded, since that may hold a database's password."""
        return str(self.features.sourceName())

    def as_input(self) -> Input:
        """Return the layer as an input of the pipeline."""
        return Input(self, role=self.item.role, **self.item.settings)

    def worded(self, message: object, options: InputOptions) -> Message:
        """Return a message about this layer, naming its own field parameter and settings instead of the job's."""
        if self.field_parameter is not None and "z_field" not in options.own:
            message = for_layer(message, self.field_parameter)
        return options.reworded(message)

    @contextmanager
    def errors_worded(self, options: InputOptions) -> Iterator[None]:
        """Word the errors from this block for this layer."""
        try:
            yield
        except InputError as error:
            raise type(error)(self.worded(error, options)) from None


def read_sources(algorithm: Any, parameters: dict[str, Any], context: Any) -> dict[str, Source]:
    """Return the job's layers, by the name of their parameter or as "row 1", "row 2" and so on."""
    sources = {
        role.name: _from_parameter(algorithm, role, parameters, context)
        for role in algorithm.ROLES
        if parameters.get(role.name) not in (None, "")
    }
    layer_parameters, configured = {role.name for role in algorithm.ROLES} - {"CHECKPOINTS"}, set()
    rows = rows_of(algorithm.parameterAsMatrix(parameters, "INPUTS", context))
    for number, (layer, role, settings) in enumerate(rows, 1):
        name = f"row {number}"
        item = parse_input(None, ([f"role={role}"] if role else []) + _words(settings, name), name)
        if layer not in layer_parameters:
            sources[name] = _checked(_from_row(layer, item, name, context), name)
            continue
        if layer not in sources or layer in configured:
            raise _row_error(name, f"The parameter {layer} is empty, or has a row already.")
        usual = sources[layer].item.role
        if item.role not in (MAIN_ROLES if usual == "auto" else ("auto", usual)):
            raise _row_error(name, f"The parameter {layer} cannot have the role {role}. Name the layer itself.")
        item = parse_input(None, [f"role={item.role if usual == 'auto' else usual}", *_words(settings, name)], name)
        sources[layer] = _checked(replace(sources[layer], item=item), name)
        configured.add(layer)
    return sources


def _from_parameter(algorithm: Any, role: Role, parameters: dict[str, Any], context: Any) -> Source:
    features = algorithm.parameterAsSource(parameters, role.name, context)
    if features is None:
        raise InputError(algorithm.invalidSourceError(parameters, role.name))
    field = algorithm.parameterAsString(parameters, role.field, context) if role.field else None
    given = parameters[role.name]
    whole = given.source if isinstance(given, QgsProcessingFeatureSourceDefinition) else given
    layer = algorithm.parameterAsVectorLayer({role.name: whole}, role.name, context)
    uri, layer_id = (("", ""), "") if layer is None else ((layer.providerType(), layer.source()), layer.id())
    return Source(features, Input(None, role=role.role), uri, layer_id, role.field, field or None)


def _from_row(given: Any, item: Input, name: str, context: Any) -> Source:
    layer = QgsProcessingUtils.mapLayerFromString(given, context) if isinstance(given, str) else given
    if not isinstance(layer, QgsVectorLayer) or not layer.isValid():
        raise _row_error(name, f"“{given}” is no vector layer. Give the name of a layer in the project, or a path.")
    features = QgsProcessingUtils.variantToSource(layer, context)
    return Source(features, item, (layer.providerType(), layer.source()), layer.id())


def _words(settings: str, name: str) -> list[str]:
    try:
        return split_settings(settings)
    except ValueError:
        raise _row_error(name, "A double quote is not closed.") from None


def _checked(source: Source, name: str) -> Source:
    """Check the settings that QGIS has to understand, and return the source with its own CRS."""
    settings = source.item.settings
    for key in sorted(settings.keys() & _CHOSEN_IN_QGIS.keys()):
        raise _row_error(name, f"The key {key} does not apply in QGIS. {_CHOSEN_IN_QGIS[key]}")
    if "where" in settings:
        expression = QgsExpression(settings["where"])
        if expression.hasParserError():
            raise _row_error(name, f"where is not a valid expression: {expression.parserErrorString().strip()}.")
        for column in sorted(expression.referencedColumns()):
            if source.features.fields().lookupField(column) < 0:
                raise _row_error(name, f"where names {column}, which is no field. Text goes in single quotes.")
    if (text := settings.get("source_crs", "local")).strip().lower() in ("local", "none"):
        return source
    crs = QgsCoordinateReferenceSystem()
    if not crs.createFromUserInput(text):
        raise _row_error(name, f"{text} is not a known CRS. Give one such as EPSG:32633.")
    return replace(source, own_crs=crs)


def _row_error(name: str, reason: str) -> OptionError:
    return OptionError(Message("[[input]] {name}: {reason}", name=name, reason=reason))
