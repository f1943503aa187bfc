"""The parameter INPUTS: a table with a row for each further layer, its role and its own settings.

Processing keeps a table as one flat list of cells. Here a row has three: a layer, a role, and the same KEY=VALUE
settings as the command's --input takes. The dialog's editor for it is in `inputs_widget`.
"""

from __future__ import annotations

import shlex
from collections.abc import Iterable
from typing import Any

from qgis.core import Qgis, QgsMapLayer, QgsProcessingParameterMatrix, QgsProcessingParameterType

from rbfpu_gis.core.options.roles import ROLES
from rbfpu_gis.core.runtime.errors import OptionError
from rbfpu_gis.core.runtime.messages import Message

from .wording import LABELS

#: The name of the parameter's type, by which QGIS finds its editor.
TYPE = "rbfpu_inputs"
COLUMNS = ("Layer", "Role", "Settings")
_HELP = (
    "Spot heights, streams, breaklines, lakes and any other layers, each with its own role, height field, sign and "
    "scale. More settings are written like z-offset=2 heights=no error=0.2 error-field=SIGMA source-crs=EPSG:32633 "
    'where="kind = 2".'
)


class InputsTable(QgsProcessingParameterMatrix):
    """A matrix with an editor of its own."""

    def __init__(self) -> None:
        super().__init__("INPUTS", LABELS["INPUTS"], 1, False, list(COLUMNS), optional=True)
        self.setHelp(_HELP)
        if Qgis.QGIS_VERSION_INT < 34416:  # the earliest that is known not to need it
            self.setMetadata({"widget_wrapper": {"class": f"{__package__}.inputs_widget.DirectWrapper"}})

    def type(self) -> str:
        return TYPE

    def clone(self) -> InputsTable:
        return InputsTable()

    def valueAsPythonString(self, value: Any, context: Any) -> str:
        """QGIS 3.22 leaves a matrix's texts without quotes, so that its history could not be run again."""
        if not isinstance(value, list):
            return super().valueAsPythonString(value, context)
        return repr([cell.id() if isinstance(cell, QgsMapLayer) else cell for cell in _cells(value)])


class InputsType(QgsProcessingParameterType):
    """Describes the table to qgis_process and to the model designer."""

    def id(self) -> str:
        return TYPE

    def name(self) -> str:
        return "Layers with roles"

    def description(self) -> str:
        return "A table of layers, each with a role and settings."

    def create(self, name: str) -> InputsTable:
        return InputsTable()

    def flags(self) -> Any:
        return super().flags() & ~QgsProcessingParameterType.ParameterFlag.ExposeToModeler

    def acceptedStringValues(self) -> list[str]:
        return [
            f"Three values for each layer: its path, its role (empty, {', '.join(list(ROLES)[1:])}), and its settings"
        ]

    def acceptedParameterTypes(self) -> list[str]:
        return [QgsProcessingParameterMatrix.typeName()]

    def acceptedOutputTypes(self) -> list[str]:
        return []


def rows_of(values: Iterable[Any]) -> list[list[Any]]:
    """Return the rows that are not blank. Each cell is text, except that a script may give a layer itself."""
    cells, width = _cells(values), len(COLUMNS)
    if any(cell != "" for cell in cells) and len(cells) % width:
        raise OptionError(
            Message(
                "[[input]] has {count} cells, but each row needs three: a layer, a role and settings. The last two "
                "may be empty. If a cell holds a comma, give the cells as a list and not as one text.",
                count=len(cells),
            )
        )
    rows = (cells[at : at + width] for at in range(0, len(cells), width))
    return [row for row in rows if any(cell != "" for cell in row)]


def split_settings(settings: str) -> list[str]:
    """Split a cell of settings at spaces outside double quotes, or raise `ValueError` if one is not closed.

    Single quotes and backslashes are kept.
    """
    lexer = shlex.shlex(settings, posix=True)
    lexer.whitespace_split, lexer.quotes, lexer.escape, lexer.commenters = True, '"', "", ""
    return list(lexer)


def join_settings(words: Iterable[str]) -> str:
    """Return the cell that `split_settings` splits into these KEY=VALUE `words`."""
    parts = (word.partition("=") for word in words)
    return " ".join(f'{key}{sign}"{value}"' if " " in value else key + sign + value for key, sign, value in parts)


def _cells(values: Iterable[Any]) -> list[Any]:
    flat = (cell for value in values for cell in (value if isinstance(value, list) else [value]))  # a list of rows
    return [cell if isinstance(cell, QgsMapLayer) else str(cell).strip() if cell else "" for cell in flat]
