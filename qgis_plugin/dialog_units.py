"""Names the unit of the dialog's lengths, and keeps that up to date as layers and CRSs are chosen.

QGIS's own distance parameter shows the unit of one layer. That is wrong for a layer in degrees, which gets a local
projection, and whenever another CRS is chosen for the DEM.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from qgis.core import QgsProcessingContext, QgsProcessingParameters, QgsProcessingUtils, QgsProject, QgsUnitTypes
from qgis.PyQt.QtCore import QObject, pyqtSlot
from qgis.PyQt.QtWidgets import QDoubleSpinBox

from .inputs_table import rows_of
from .wording import IN_MAP_UNITS, LENGTHS

#: The parameters that can decide the DEM's CRS, the strongest first.
_DECIDING = ("LOCAL_GRID", "LIKE", "TARGET_CRS", "BASE", "SOURCE_CRS", "INPUT", "SPOT_HEIGHTS", "INPUTS")


def show_map_unit(wrappers: list[Any], owner: QObject) -> None:
    """Put the unit into the labels among a dialog's `wrappers`, for as long as the `owner` lives."""
    _UnitLabels({wrapper.parameterDefinition().name(): wrapper for wrapper in wrappers}, owner)


class _UnitLabels(QObject):
    def __init__(self, wrappers: Mapping[str, Any], owner: QObject) -> None:
        super().__init__(owner)
        is_fill = "REPLACE" in wrappers  # A fill keeps the CRS of its raster.
        self._deciding = {name: wrappers[name] for name in (["INPUT"] if is_fill else _DECIDING) if name in wrappers}
        labels = (wrappers[name].wrappedLabel() for name in LENGTHS if name in wrappers)
        self._labels = [(label, label.text()) for label in labels]
        if "RESOLUTION" in wrappers and isinstance(box := wrappers["RESOLUTION"].wrappedWidget(), QDoubleSpinBox):
            box.setSpecialValueText("Automatic")
        for wrapper in self._deciding.values():
            wrapper.widgetValueHasChanged.connect(self._update)
        self._update()

    @pyqtSlot()
    def _update(self) -> None:
        unit = IN_MAP_UNITS
        if "LOCAL_GRID" not in self._deciding or not self._deciding["LOCAL_GRID"].parameterValue():
            for crs in self._systems():
                if not crs.isGeographic():
                    unit = f"in {QgsUnitTypes.toString(crs.mapUnits()).replace('meters', 'metres')}"
                    break
                unit = "in metres"  # the unit of every local projection
        for label, text in self._labels:
            label.setText(text.replace(IN_MAP_UNITS, unit))

    def _systems(self) -> Iterator[Any]:
        """Yield the CRSs that are chosen or that the chosen layers have, the strongest first."""
        context = QgsProcessingContext()
        context.setProject(QgsProject.instance())
        for name, wrapper in self._deciding.items():
            definition, value = wrapper.parameterDefinition(), wrapper.parameterValue()
            if name == "LOCAL_GRID" or value is None:
                continue
            if definition.type() in ("crs", "raster"):
                found = [QgsProcessingParameters.parameterAsCrs(definition, value, context)]
            else:
                layers = [row[0] for row in rows_of(value)] if name == "INPUTS" else [value]
                sources = (QgsProcessingUtils.variantToSource(layer, context) for layer in layers)
                found = [source.sourceCrs() for source in sources if source is not None]
            yield from (crs for crs in found if crs.isValid())
            if name == "SOURCE_CRS" and found[0].isValid():  # It overrules the CRSs of the layers.
                return
