"""The editor of the table INPUTS, for the dialog, the batch dialog and the model designer."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsApplication,
    QgsIconUtils,
    QgsMapLayer,
    QgsProcessingContext,
    QgsProcessingParameters,
    QgsProcessingUtils,
    QgsProject,
    QgsProviderRegistry,
    QgsUnitTypes,
    QgsVectorLayer,
)
from qgis.gui import (
    QgsAbstractProcessingParameterWidgetWrapper,
    QgsGui,
    QgsProcessingGui,
    QgsProcessingParameterWidgetFactoryInterface,
)
from qgis.PyQt.QtCore import QObject, Qt, pyqtSignal, pyqtSlot
from qgis.PyQt.QtWidgets import (
    QAbstractItemView,
    QComboBox,
    QDialog,
    QDialogButtonBox,
    QDoubleSpinBox,
    QFileDialog,
    QHBoxLayout,
    QLineEdit,
    QMenu,
    QPushButton,
    QTableWidget,
    QTableWidgetItem,
    QVBoxLayout,
    QWidget,
)

from rbfpu_gis.core.options.roles import ROLES

from .inputs_table import COLUMNS, TYPE, join_settings, rows_of, split_settings
from .wording import IN_MAP_UNITS, LABELS, LENGTHS

#: Each column's heading and tooltip.
_HEADINGS = {
    "Layer": "",
    "Role": "What the layer says about the ground. Points and contours are told apart without it.",
    "Field": "The field with the heights, or Z for the geometry's own.",
    "Sign": f"Whether the values are heights or depths. By default as “{LABELS['DEPTH']}” says.",
    "Scale": "The values are multiplied by this, such as 0.3048 for feet.",
    "More settings": 'Such as heights=no error=0.2 error-field=SIGMA source-crs=EPSG:32633 where="kind = 2".',
}
_LAYER, _ROLE, _FIELD, _SIGN, _SCALE, _MORE = range(len(_HEADINGS))
#: The key of the setting in each column that has one.
_KEYS = {_FIELD: "z-field", _SIGN: "depth", _SCALE: "z-scale"}
#: The widths of the columns, in letters.
_WIDTHS = (13, 13, 11, 10, 7, 15)
#: The rows that show without scrolling.
_MAX_ROWS = 6


class InputsEditor(QWidget):
    """The table, and the buttons that add and remove rows. `parameters` are the names of the layer parameters."""

    changed = pyqtSignal()

    def __init__(self, parameters: list[str]) -> None:
        super().__init__()
        self._parameters = parameters
        self._context = QgsProcessingContext()  # It owns the layers that are opened from paths, to list their fields.
        self._context.setProject(QgsProject.instance())
        self.table = table = QTableWidget(0, len(_HEADINGS))
        table.setHorizontalHeaderLabels(list(_HEADINGS))
        for column, text in enumerate(_HEADINGS.values()):
            table.horizontalHeaderItem(column).setToolTip(text)
        for column, letters in enumerate(_WIDTHS):
            table.setColumnWidth(column, (letters + 2) * self.fontMetrics().averageCharWidth())
        table.horizontalHeader().setStretchLastSection(True)
        table.setHorizontalScrollMode(QAbstractItemView.ScrollMode.ScrollPerPixel)
        table.verticalHeader().hide()
        table.verticalHeader().setDefaultSectionSize(QComboBox().sizeHint().height())
        table.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.menu = QMenu(self)
        self.menu.aboutToShow.connect(self._fill_menu)
        add = QPushButton(QgsApplication.getThemeIcon("/symbologyAdd.svg"), "Add a layer")
        add.setMenu(self.menu)
        self._remove = QPushButton(QgsApplication.getThemeIcon("/symbologyRemove.svg"), "Remove")
        self._remove.clicked.connect(self.remove_rows)
        buttons, layout = QHBoxLayout(), QVBoxLayout(self)
        for button in (add, self._remove):
            button.setAutoDefault(False)
            buttons.addWidget(button)
        buttons.addStretch()
        layout.setContentsMargins(0, 0, 0, 0)
        layout.addWidget(table)
        layout.addLayout(buttons)
        self._rows_changed()

    def cells(self) -> list[str]:
        """Return the value of the parameter."""
        cells = []
        for row in range(self.table.rowCount()):
            role, *values, more = (_value(self.table.cellWidget(row, column)) for column in range(_ROLE, _MORE + 1))
            words = [f"{key}={value}" for key, value in zip(_KEYS.values(), values, strict=True) if value]
            reference = self.table.item(row, _LAYER).data(Qt.ItemDataRole.UserRole)
            cells += [reference, role, f"{join_settings(words)} {more}".strip()]
        return cells

    def set_cells(self, cells: list[Any]) -> None:
        self.table.setRowCount(0)
        for row in rows_of([*cells, *[""] * (-len(cells) % len(COLUMNS))]):
            self.add_row(*row)
        self._rows_changed()

    def add_row(self, reference: Any, role: str = "", settings: str = "") -> None:
        """Add a row for a layer, or for the text that names a layer, a file or a parameter."""
        if isinstance(reference, QgsMapLayer):
            reference = self._reference_to(reference)
        is_parameter = reference in self._parameters
        layer = None if is_parameter else QgsProcessingUtils.mapLayerFromString(reference, self._context)
        item = QTableWidgetItem(f"“{LABELS[reference]}”" if is_parameter else Path(reference).name)
        fields = []
        if isinstance(layer, QgsVectorLayer):
            item, fields = QTableWidgetItem(layer.name()), layer.fields().names()
        item.setData(Qt.ItemDataRole.UserRole, reference)
        item.setToolTip(reference)
        item.setFlags(Qt.ItemFlag.ItemIsEnabled | Qt.ItemFlag.ItemIsSelectable)
        values, more = _taken_apart(settings)
        editors = (
            _choice({"auto": ""} | {name: name for name in list(ROLES)[1:]}, role),
            _choice({"auto": "", "Z": "Z"} | {name: name for name in fields}, values.get("z-field", "")),
            _choice({"default": "", "height": "no", "depth": "yes"}, values.get("depth", "")),
            QLineEdit(values.get("z-scale", "")),
            QLineEdit(more),
        )
        row = self.table.rowCount()
        self.table.insertRow(row)
        self.table.setItem(row, _LAYER, item)
        for column, editor in enumerate(editors, _ROLE):
            editor.setToolTip(list(_HEADINGS.values())[column])
            (editor.currentIndexChanged if isinstance(editor, QComboBox) else editor.textChanged).connect(self.changed)
            self.table.setCellWidget(row, column, editor)
        self._rows_changed()

    def remove_rows(self) -> None:
        """Remove the selected rows, or else the last."""
        rows = {index.row() for index in self.table.selectedIndexes()} or {self.table.rowCount() - 1}
        for row in sorted(rows, reverse=True):
            self.table.removeRow(row)
        self._rows_changed()

    def _fill_menu(self) -> None:
        self.menu.clear()
        for node in QgsProject.instance().layerTreeRoot().findLayers():
            if isinstance(layer := node.layer(), QgsVectorLayer) and layer.isSpatial():
                title = layer.name().replace("&", "&&")
                self.menu.addAction(QgsIconUtils.iconForLayer(layer), title, partial(self.add_row, layer))
        self.menu.addSeparator()
        self.menu.addAction("From a file…", self._add_files)
        others = self.menu.addMenu("Settings for the layer in")
        for name in self._parameters:
            others.addAction(LABELS[name], partial(self.add_row, name))

    def _add_files(self) -> None:
        formats = QgsProviderRegistry.instance().fileVectorFilters()
        for path in QFileDialog.getOpenFileNames(self, "Add layers", "", formats)[0]:
            self.add_row(path)

    def _reference_to(self, layer: Any) -> str:
        """A file goes by its path, which holds in any project. Another source may have a password in it."""
        is_file = layer.providerType() == "ogr"
        is_unique = is_file and QgsProcessingUtils.mapLayerFromString(layer.source(), self._context) is layer
        return layer.source() if is_unique or (is_file and layer.project() is None) else layer.id()

    def _rows_changed(self) -> None:
        """The table takes only the room that its rows need, so that the output stays in sight."""
        table, count = self.table, self.table.rowCount()
        height = min(count, _MAX_ROWS) * table.verticalHeader().defaultSectionSize()
        height += table.horizontalHeader().sizeHint().height() + table.horizontalScrollBar().sizeHint().height()
        table.setFixedHeight(height + 2 * table.frameWidth())
        table.setVisible(count > 0)
        self._remove.setEnabled(count > 0)
        self.changed.emit()


class InputsWrapper(QgsAbstractProcessingParameterWidgetWrapper):
    """Connects the editor to Processing. A cell of the batch dialog has room only for a button that opens it."""

    def createWidget(self) -> QWidget:
        algorithm = self.parameterDefinition().algorithm()
        names = [item.name() for item in algorithm.parameterDefinitions() if item.type() == "source"]
        self.editor = InputsEditor([name for name in names if name != "CHECKPOINTS"])
        self.editor.changed.connect(self._changed)
        self._button = None
        if self.type() != QgsProcessingGui.WidgetType.Batch:
            return self.editor
        self._button = QPushButton("No layers…")
        window, close = QDialog(self._button), QDialogButtonBox(QDialogButtonBox.StandardButton.Close)
        window.setWindowTitle(LABELS["INPUTS"])
        window.resize(100 * window.fontMetrics().averageCharWidth(), 0)
        close.rejected.connect(window.accept)
        layout = QVBoxLayout(window)
        layout.addWidget(self.editor)
        layout.addStretch()
        layout.addWidget(close)
        self._button.clicked.connect(window.open)
        return self._button

    def setWidgetValue(self, value: Any, context: Any) -> None:
        self.editor.set_cells(QgsProcessingParameters.parameterAsMatrix(self.parameterDefinition(), value, context))

    def widgetValue(self) -> list[str] | None:
        return self.editor.cells() or None

    def postInitialize(self, wrappers: list[Any]) -> None:
        super().postInitialize(wrappers)
        if self.type() == QgsProcessingGui.WidgetType.Standard:
            show_map_unit(wrappers, self.editor)  # This is the only code of ours that QGIS hands the other widgets.

    def _changed(self) -> None:
        if self._button is not None:
            count = self.editor.table.rowCount()
            self._button.setText(f"{count or 'No'} layer{'s' * (count != 1)}…")
        self.widgetValueHasChanged.emit(self)


class InputsWrapperFactory(QgsProcessingParameterWidgetFactoryInterface):
    def parameterType(self) -> str:
        return TYPE

    def createWidgetWrapper(self, parameter: Any, kind: Any) -> InputsWrapper:
        return InputsWrapper(parameter, kind)

    def compatibleParameterTypes(self) -> list[str]:
        return ["matrix"]

    def compatibleOutputTypes(self) -> list[str]:
        return []


class DirectWrapper(InputsWrapper):
    """The wrapper for QGIS up to early 3.44, which Processing makes itself since the parameter's metadata names it.

    There, a wrapper or a widget that passes through C++ on its way from Python to Python loses its Python half.
    """

    def __new__(cls, parameter: Any, dialog: Any, *_: int) -> Any:
        if type(dialog).__name__ != "ModelerParametersDialog":
            return super().__new__(cls)
        registry = QgsGui.processingGuiRegistry()  # The model designer's widget keeps the wrapper in C++.
        widget = registry.createModelerParameterWidget(dialog.model, dialog.childId, parameter, dialog.context)
        widget.setDialog(dialog)
        return widget

    def __init__(self, parameter: Any, dialog: Any, *_: int) -> None:
        kinds = QgsProcessingGui.WidgetType
        super().__init__(parameter, kinds.Batch if type(dialog).__name__ == "BatchAlgorithmDialog" else kinds.Standard)

    def createWrappedWidget(self, context: Any) -> QWidget:
        return self.createWidget()

    def wrappedWidget(self) -> QWidget:
        return self._button or self.editor


def _choice(values: dict[str, str], value: str) -> QComboBox:
    """Return a list of the `values` by their titles, with `value` chosen, and added if it is not among them."""
    box = QComboBox()
    for title, each in (values if value in values.values() else values | {value: value}).items():
        box.addItem(title, each)
    box.setCurrentIndex(box.findData(value))
    box.view().setMinimumWidth(box.sizeHint().width())
    return box


def _value(editor: QComboBox | QLineEdit) -> str:
    return editor.currentData() if isinstance(editor, QComboBox) else editor.text().strip()


def _taken_apart(settings: str) -> tuple[dict[str, str], str]:
    """Return the settings that have a column of their own by their key, and the text of the others."""
    with suppress(ValueError):
        values, others = dict[str, str](), []
        for word in split_settings(settings):
            key, _, value = word.partition("=")
            if key in _KEYS.values() and key not in values:
                values[key] = value
            else:
                others.append(word)
        return values, join_settings(others)
    return {}, settings


# Names the unit of the dialog's lengths, and keeps that up to date as layers and CRSs are chosen.
#
# QGIS's own distance parameter shows the unit of one layer. That is wrong for a layer in degrees, which gets a local
# projection, and whenever another CRS is chosen for the DEM.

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
