"""Bringing the heights of all layers into one unit and one vertical datum.

Only what is *stated* is converted: a unit by the name of a field, by the file or by a vertical CRS, and a datum by a
vertical or three-dimensional CRS. The unit of a layer's x and y is a hint at that of its heights, which leads to a
warning at most. A scale or an offset that the user gave is taken as their own conversion, and is never repeated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, cast

import numpy as np

from ..crs import geography
from ..crs.datums import (
    METRES_PER_UNIT,
    Vertical,
    grid_advice,
    missing_vertical_grids,
    same_unit,
    unit_name,
    vertical_of,
)
from ..crs.systems import C, Systems
from ..geometry.features import Features
from ..options import ReadOptions
from ..options.inputs import InputOptions
from ..runtime.messages import Message, as_height
from ..runtime.notices import Notice
from .chaining import chain_contours
from .heights import Reading
from .heights.names import is_depth_name


@dataclass(frozen=True)
class HeightSystem(Generic[C]):
    """What the DEM's heights are in: a unit of `metres`, and the vertical datum of `crs`. Either may be None."""

    metres: float | None = None
    crs: C | None = None


class _Layer(Generic[C]):
    """A layer with heights, and what is known of them now that the user's sign, scale and offset are applied.

    Attributes
    ----------
    vertical
        The vertical axis of the layer's CRS, if that describes its heights.
    metres
        The length of the heights' unit. It is None if that is not stated, or if the user says that it is the DEM's.
    hint
        The length that the unit of x and y suggests instead.
    """

    def __init__(self, reading: Reading, crs: C | None) -> None:
        self.reading, self.crs, self.name = reading, crs, reading.name
        self.options = cast(ReadOptions, reading.options)  # Only a layer without heights has none.
        self.own = self.options.own if isinstance(self.options, InputOptions) else frozenset()
        self.scale, self.offset = abs(self.options.z_scale), self.options.z_offset
        self.is_negated = self.options.depth != (self.options.z_scale < 0)
        stated = None if crs is None else vertical_of(crs.projjson)
        # Where the heights come from a field, the third axis of a CRS for GNSS describes only the unused Z.
        stated = None if stated and stated.is_ellipsoidal and reading.field is not None else stated
        is_down = stated is not None and stated.is_down
        holds_depths = is_down and (reading.field is None or is_depth_name(reading.field))
        self.must_negate = holds_depths and not self.is_negated and "depth" not in self.own
        # Depths below a water surface are not measured from the datum of a CRS for heights.
        self.vertical = stated if is_down == (self.is_negated or self.must_negate) else None
        self.contradicts_crs = stated is not None and self.vertical is None
        unit = METRES_PER_UNIT.get(reading.unit or "") or (stated.metres if stated else None)
        self.scaled_metres = None if unit is None else unit / self.scale
        hint = METRES_PER_UNIT.get(crs.map_unit or "") if crs is not None else None
        is_settled = "z_scale" in self.own
        self.metres = None if is_settled else self.scaled_metres
        self.hint = None if is_settled or unit or not hint else hint / self.scale

    @property
    def datum(self) -> str | None:
        return None if self.vertical is None else self.vertical.datum

    def rescale(self, factor: float) -> None:
        """Multiply the heights and their errors. The offset is in the DEM's unit already, and stays as it is."""
        for features in self.reading.layers:
            features.xyz[:, 2] = (features.xyz[:, 2] - self.offset) * factor + self.offset
            if features.errors is not None:
                features.errors[:] *= abs(factor)


@dataclass
class HeightConversion(Generic[C]):
    """The conversion of the heights of a group of layers, in place.

    Attributes
    ----------
    target
        The DEM's CRS. Converting removes its vertical part if the heights do not end up in that.
    is_given
        Whether the user asked for `target`. Otherwise it was taken from an input.
    systems
        The projection library.
    system
        What the heights are converted to. Converting chooses it if it is None, and otherwise leaves `target` alone.
    notices
        What was converted, and what could not be. Converting fills the list.
    negated
        The layers whose CRS states depths, and that converting turned into heights.
    """

    target: C | None
    is_given: bool
    systems: Systems[C]
    system: HeightSystem[C] | None = None
    notices: list[Notice] = field(default_factory=list)
    negated: list[Reading] = field(default_factory=list)

    def convert(self, inputs: Sequence[tuple[Reading, C | None]]) -> None:
        """Convert the layers, each of which is given with its CRS and is still in its own coordinates."""
        layers = [_Layer(reading, crs) for reading, crs in inputs if reading.options is not None]
        stamp = None if self.target is None else vertical_of(self.target.projjson)
        is_settled = self.system is not None
        system = self.system = self.system or HeightSystem(self._choose_unit(layers, stamp), self._choose_datum(layers))
        for layer in layers:
            self._convert_unit(layer, system.metres)
        doubtful = self._check_hints(layers, system.metres)
        unshifted = self._convert_datums(layers, system)
        if stamp is None or self.target is None or is_settled:
            return
        if reason := _why_not_in(stamp, layers, system, doubtful, unshifted, self.is_given):
            self.target = self.target.horizontal
            if self.is_given:
                message = f"The DEM gets no vertical CRS, though {stamp.name} was asked for: {reason}."
                self.notices.append(Notice("vertical_crs", message))

    def _choose_unit(self, layers: list[_Layer[C]], stamp: Vertical | None) -> float | None:
        """Return the DEM's unit: the one that the user scaled to, that of its CRS, or one that an input states."""
        scaled = [layer.scaled_metres for layer in layers if layer.scale != 1 and layer.scaled_metres]
        if usual := [metres for metres in scaled if unit_name(metres) in ("m", "ft")]:
            return usual[0]
        stated = [layer.metres for layer in layers if layer.metres]
        if any(layer.scale != 1 for layer in layers if layer.metres):  # All heights are exaggerated alike.
            return stated[0]
        if stamp is not None and (self.is_given or stated):
            return stamp.metres
        map_unit = METRES_PER_UNIT.get(self.target.map_unit or "") if self.target is not None else None
        return next((metres for metres in stated if map_unit and same_unit(metres, map_unit)), next(iter(stated), None))

    def _choose_datum(self, layers: list[_Layer[C]]) -> C | None:
        """Return the CRS with the DEM's vertical datum: its own, or an input's. An ellipsoid comes last."""
        stamp = None if self.target is None else vertical_of(self.target.projjson)
        if self.is_given and stamp is not None and stamp.datum:
            return self.target
        stated = [
            (layer.vertical, layer.crs) for layer in layers if layer.vertical and layer.datum and not layer.offset
        ]
        stated.sort(key=lambda pair: (pair[0].is_ellipsoidal, pair[0].is_down, pair[0] != stamp))
        return stated[0][1] if stated else None

    def _convert_unit(self, layer: _Layer[C], metres: float | None) -> None:
        if layer.must_negate and layer.vertical is not None:
            layer.rescale(-1.0)
            self.negated.append(layer.reading)
            message = Message(
                "{name}: its CRS states depths ({vertical}), which are turned into heights. If they are heights "
                "already, give it depth=no with [[input]].",
                name=layer.name,
                vertical=layer.vertical.name,
            )
            self.notices.append(Notice("depth_axis", message))
        if layer.metres is None or metres is None or same_unit(layer.metres, metres):
            return
        layer.rescale(layer.metres / metres)
        message = Message(
            "The inputs and the DEM differ in vertical unit: the heights of {name} are converted from {old} to {new}. "
            "If its unit is misstated, give it its own z-scale with [[input]].",
            name=layer.name,
            old=_called(layer.metres * layer.scale),
            new=_called(metres),
        )
        self.notices.append(Notice("vertical_units", message))

    def _check_hints(self, layers: list[_Layer[C]], metres: float | None) -> list[_Layer[C]]:
        """Warn of the layers that state no unit and seem to be in another than the DEM's, and return them."""
        hinted = [layer for layer in layers if layer.hint]
        is_stated = any(layer.scaled_metres for layer in layers)
        if self.target is not None and not is_stated and len({layer.hint for layer in hinted}) == 1:
            # The user says what the heights are in by a scale that makes no sense for the unit of x and y, or by
            # asking for a vertical CRS on top of that same unit.
            first = hinted[0]
            is_on_same_grid = first.scale == 1 and first.crs is not None and first.crs.map_unit == self.target.map_unit
            if is_on_same_grid or not unit_name(first.hint or 1):
                return []
        usual = metres or next((layer.hint for layer in hinted), None)
        doubtful = [layer for layer in hinted if layer.hint and usual and not same_unit(layer.hint, usual)]
        if doubtful and usual:
            message = Message(
                "The inputs seem to disagree in vertical unit: the DEM is in {usual}, but {names}, to judge by the "
                "CRS. Heights that state no unit are not converted. With [[input]], give each input that is not in "
                "the DEM's unit its own scale, such as z-scale=0.3048 for feet to metres, or z-scale=1 if it is.",
                usual=_called(usual),
                names="; ".join(
                    f"{layer.name} is in {_called((layer.hint or 1) * layer.scale)}"
                    + ("" if layer.scale == 1 else f" before the scale of {layer.scale:g}")
                    for layer in doubtful
                ),
            )
            self.notices.append(Notice("vertical_units", message))
        return doubtful

    def _convert_datums(self, layers: list[_Layer[C]], system: HeightSystem[C]) -> list[_Layer[C]]:
        """Shift the layers on other datums to the DEM's, and return those that PROJ cannot shift."""
        goal = None if system.crs is None else vertical_of(system.crs.projjson)
        if system.crs is None or goal is None:
            return []
        unshifted = []
        contour_shifts: dict[str | None, float] = {}
        for layer in layers:
            if layer.crs is None or layer.vertical is None or layer.datum in (None, goal.datum):
                continue
            if layer.offset or "z_offset" in layer.own:
                continue
            metres = system.metres or layer.vertical.metres
            shifts = [
                self._shifts(features, layer.crs, layer.vertical, system.crs, goal, metres)
                for features in layer.reading.layers
            ]
            if all(np.isfinite(shift).all() for shift in shifts):
                self._apply(layer, shifts, goal, contour_shifts)
                continue
            unshifted.append(layer)
            grids = missing_vertical_grids(layer.crs, system.crs, geography.sample(layer.reading.layers), self.systems)
            message = Message(
                "{name} is in another vertical datum, {old}, than the DEM, {new}, and PROJ cannot convert all its "
                "heights, so they are used as they are. {grids}Give it the difference as its own z-offset, with "
                "[[input]].",
                name=layer.name,
                old=layer.vertical.name,
                new=goal.name,
                grids=grid_advice(grids),
            )
            self.notices.append(Notice("vertical_datum", message))
        return unshifted

    def _shifts(self, features: Features, crs: C, axis: Vertical, to: C, goal: Vertical, metres: float) -> np.ndarray:
        """Return what to add to the height of each vertex, in a unit of `metres`. It is not finite where PROJ fails."""
        transform = self.systems.heights_between(crs, to)
        if transform is None:
            return np.full(len(features.xyz), np.nan)
        heights = np.nan_to_num(features.xyz[:, 2]) * metres
        moved = transform(np.column_stack([features.xyz[:, :2], heights / axis.metres_up]))
        shifts = (moved[:, 2] * goal.metres_up - heights) / metres
        # A vertex that is not on the Earth is about to be left out.
        return np.where(geography.in_degree_range(features.xyz), shifts, 0.0) if crs.is_geographic else shifts

    def _apply(
        self, layer: _Layer[C], shifts: list[np.ndarray], goal: Vertical, known: dict[str | None, float]
    ) -> None:
        """Add the `shifts` to the layer's heights.

        Contours must stay level, and those of one level must still match from sheet to sheet. So all contours on one
        datum get the same shift, which `known` keeps.
        """
        low, high = min(shift.min() for shift in shifts), max(shift.max() for shift in shifts)
        remark = ""
        for features, shift in zip(layer.reading.layers, shifts, strict=True):
            if (level := _on_contours(features)).any():
                even = known.setdefault(layer.datum, float(shift[level].mean()))
                most = np.abs(shift[level] - even).max()
                remark = Message(
                    " To stay level, its contours all move by {even}, which is up to {most} off.",
                    even=as_height(even, ".3f"),
                    most=as_height(most, ".3f"),
                )
                shift[level] = even
            features.xyz[:, 2] += shift
        message = Message(
            "{name}: its heights are converted from {old} to {new}, which adds {low:.3f} to {high}.{remark} To "
            "use another difference, give it its own z-offset with [[input]].",
            name=layer.name,
            old=cast(Vertical, layer.vertical).name,
            new=goal.name,
            low=low,
            high=as_height(high, ".3f"),
            remark=remark,
        )
        self.notices.append(Notice("vertical_datum", message))


def _why_not_in(
    stamp: Vertical,
    layers: list[_Layer[C]],
    system: HeightSystem[C],
    doubtful: list[_Layer[C]],
    unshifted: list[_Layer[C]],
    is_given: bool,
) -> str | None:
    """Return why the converted heights are not in the vertical CRS `stamp`, or None if nothing says so."""
    goal = None if system.crs is None else vertical_of(system.crs.projjson)
    if stamp.is_down:
        return "a DEM holds heights, which are positive up"
    if system.metres and not same_unit(system.metres, stamp.metres):
        return f"the heights are in {_called(system.metres)}"
    if goal is not None and goal.datum != stamp.datum:
        return f"the heights are in {goal.name}"
    for layer in layers:
        is_scaled_away = layer.scale != 1 and layer.scaled_metres and not same_unit(layer.scaled_metres, stamp.metres)
        if layer in doubtful or (is_scaled_away and layer.metres is None):
            return f"the heights of {layer.name} seem to be in another unit"
        if layer in unshifted:
            return f"the heights of {layer.name} are in another vertical datum"
        # Only the user can know that an offset or a sign leads to this datum, and says so by asking for the CRS.
        is_changed = (
            layer.offset or layer.contradicts_crs or (layer.vertical is None and (layer.is_negated or layer.scale != 1))
        )
        if (is_changed and not is_given) or (layer.offset and layer.datum and layer.datum == stamp.datum):
            return f"the heights of {layer.name} were moved out of it"
    return None


def _on_contours(features: Features) -> np.ndarray:
    """Return a mask of the vertices that may belong to contours: those of level lines, or loose ones that line up."""
    z = features.xyz[:, 2]
    if features.role not in ("auto", "contours", "bands"):
        return np.zeros(len(z), bool)
    if features.offsets is None:
        return np.full(len(z), features.role != "auto" or chain_contours(features)[0] is not None)
    lines = features.as_lines()
    return (np.maximum.reduceat(z, lines.first) == np.minimum.reduceat(z, lines.first))[lines.line]


def _called(metres: float) -> str:
    return unit_name(metres) or f"units of {metres:.6g} m"
