"""The outputs in the project: styled, stacked around the input layers, and read again when their file is replaced."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any, ClassVar

from qgis.core import (
    QgsDataProvider,
    QgsHillshadeRenderer,
    QgsProcessingLayerPostProcessorInterface,
    QgsProviderRegistry,
    QgsRasterLayer,
)
from qgis.PyQt import sip
from qgis.PyQt.QtCore import QObject, pyqtSignal, pyqtSlot

from rbfpu_gis.core.runtime.staging import file_identity

#: The custom property of a layer that a run has stacked. The user may have moved it since, so it is not moved again.
_STACKED = "rbfpu/stacked"


class Level(IntEnum):
    """The order of a run's layers in the project, from the top down."""

    WARNINGS = 0
    VECTOR_OUTPUT = 1
    VECTOR_INPUT = 2
    SHADING = 3
    DEM = 4
    RASTER_OUTPUT = 5
    RASTER_INPUT = 6


@dataclass(frozen=True)
class Look:
    """Where an output's layer goes, the function that styles it, and for a DEM the one that styles its shading."""

    level: Level
    paint: Callable[[Any], None] | None = None
    shade: Callable[[Any], None] | None = None


def load_styled(looks: Mapping[str, Look], inputs: Mapping[str, Level], context: Any) -> None:
    """Give the outputs that Processing is about to load their `looks`. The `inputs` are the ids of the run's layers."""
    levels = dict(inputs)
    _Styler.waiting[:] = [styler for styler in _Styler.waiting if not sip.isdeleted(styler)]
    for destination, look in looks.items():
        levels |= {layer.id(): look.level for layer in layers_of(Path(destination), context.project())}
        if context.willLoadLayerOnCompletion(destination):
            _Styler.waiting.append(_Styler(look, levels))
            context.layerToLoadOnCompletionDetails(destination).setPostProcessor(_Styler.waiting[-1])


def do_not_load(destination: str, context: Any) -> None:
    layers = context.layersToLoadOnCompletion()
    if layers.pop(destination, None) is not None:
        context.setLayersToLoadOnCompletion(layers)


def layers_of(path: Path, project: Any) -> list[Any]:
    """Return the layers of the `project`, which may be None, that show the file at `path`."""
    found, identity = [], file_identity(path)
    for layer in project.mapLayers().values() if project is not None else ():
        file = QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source()).get("path")
        if layer.providerType() in ("gdal", "ogr") and file and file_identity(Path(file)) == identity:
            found.append(layer)
    return found


def reload_layers(paths: Iterable[str], project: Any) -> None:
    """Make the layers that show these files read them again. It may be called from any thread."""
    _RELOADER.asked.emit(list(paths), project)


class _Reloader(QObject):
    """Lives on the main thread, to which its signal carries the work, since QGIS 3.22 ends a model on another."""

    asked = pyqtSignal(object, object)

    def __init__(self) -> None:
        super().__init__()
        self.asked.connect(self._reload)

    @pyqtSlot(object, object)
    def _reload(self, paths: list[str], project: Any) -> None:
        layers = [layer for path in paths for layer in layers_of(Path(path), project)]
        for layer in layers:  # Layers of one file share its handle, so all must let go of the old one first.
            layer.reload()
        for layer in layers:  # A reload alone keeps the old extent, CRS and fields.
            layer.setDataSource(layer.source(), layer.name(), layer.providerType(), QgsDataProvider.ProviderOptions())
            layer.triggerRepaint()


_RELOADER = _Reloader()


class _Styler(QgsProcessingLayerPostProcessorInterface):
    """Gives one layer its `look`. The stylers of a run share `levels`, which has each of its layers by id."""

    #: QGIS holds only the C++ half of a post-processor, and would call the base class once Python's half is collected.
    waiting: ClassVar[list[_Styler]] = []

    def __init__(self, look: Look, levels: dict[str, Level]) -> None:
        super().__init__()
        self._look, self._levels = look, levels

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        look, project = self._look, context.project()
        if look.shade is not None and _is_shading(layer):
            layer = _shaded_by(layer, project)
        if look.paint is not None:
            look.paint(layer)
            layer.triggerRepaint()
        if project is None or (node := project.layerTreeRoot().findLayer(layer.id())) is None:
            return
        if not layer.customProperty(_STACKED):
            layer.setCustomProperty(_STACKED, True)
            node = self._stack(node, project.layerTreeRoot())
        self._levels[layer.id()] = look.level
        if look.level == Level.WARNINGS:
            node.setCustomProperty("showFeatureCount", 1)
        if look.shade is not None:
            shading = _shading_of(layer, node, project)
            look.shade(shading)
            shading.triggerRepaint()
            self._levels[shading.id()] = Level.SHADING

    def _stack(self, node: Any, root: Any) -> Any:
        """Move a layer's `node` under the run's layers that belong above it, or over the others, and return it."""
        level, others = self._look.level, [other for other in root.findLayers() if other.layerId() in self._levels]
        above = [other for other in others if self._levels[other.layerId()] < level]
        below = [other for other in others if self._levels[other.layerId()] > level]
        if not above and not below:
            return node
        anchor = above[-1] if above else below[0]
        while not anchor.parent().isVisible():  # In a group that is switched off, the new layer would not show.
            anchor = anchor.parent()
        moved = node.clone()
        anchor.parent().insertChildNode(anchor.parent().children().index(anchor) + bool(above), moved)
        node.parent().removeChildNode(node)
        return moved


def _is_shading(layer: Any) -> bool:
    return isinstance(layer, QgsRasterLayer) and isinstance(layer.renderer(), QgsHillshadeRenderer)


def _shaded_by(shading: Any, project: Any) -> Any:
    """Return the DEM's own layer, or the `shading` if there is no other.

    When a loaded file is written again, Processing takes either of its two layers for the output, and renames that.
    """
    for layer in layers_of(Path(shading.source()), project):
        if not _is_shading(layer):
            shading.setName(f"{layer.name()} shading")
            return layer
    return shading


def _shading_of(dem: Any, node: Any, project: Any) -> Any:
    """Return the second layer of the `dem`'s file, which shades it. If there is none, add one over its `node`."""
    for layer in layers_of(Path(dem.source()), project):
        if _is_shading(layer):
            return layer
    layer = project.addMapLayer(QgsRasterLayer(dem.source(), f"{dem.name()} shading", "gdal"), False)
    node.parent().insertLayer(node.parent().children().index(node), layer).setExpanded(False)
    return layer
