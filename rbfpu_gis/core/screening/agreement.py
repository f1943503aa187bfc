"""The check before the fit: the heights of all the inputs must agree with each other.

Placeholders are left out first. The inputs are then taken from the surest to the least sure, and each is compared with
the ground that the surer ones give. A vertex is *off* if it lies farther from that ground than open ground usually
does, *far off* if a ditch or a summit would hardly explain that, and *impossible* if no landform would. What follows
for an input that disagrees depends on its role:

- A main input is kept, with a warning, since it cannot be told which input is wrong. But if its field was only guessed
  to hold heights, it is refused.
- A supporting input never overrules the main ones. If its heights are grossly off, or in another unit, or from a field
  that was guessed, it is used without them.

Everything is decided from samples. The decision on each input is a *verdict*, which is then applied to its layers.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..geometry.boxes import longer_side, meeting, widened
from ..geometry.features import Features, Polygon, keep_vertices, lake_layers
from ..ingest.heights.names import is_height_name, is_object_layer
from ..options.roles import ROLES
from ..runtime.errors import InputError
from ..runtime.messages import Message, as_height
from ..runtime.notices import Notice, PlaceArray
from .ground import Ground, Sample, key_of, samples_of
from .mistakes import Mistake, likely_mistake
from .placeholders import find_placeholders, find_spikes

#: The metres by which true points may differ from other points, as over time, and by which true lines may, as at a
#: ditch or a wall.
_POINT_METRES, _LINE_METRES = 0.5, 2.0
#: A summit or a pit may stand out by this many times the range of the nearest heights, and at most by this fraction of
#: the relief more.
_SUMMIT_SPREADS, _SUMMIT_RELIEF = 1.5, 0.25
#: Between two inputs the ground may fall at 45 degrees, but for no more than this many metres.
_BANK_METRES = 20.0
#: Beyond that it may be this many times as steep as the relief of either input over its extent.
_SLOPE_FACTOR = 4.0
#: Supporting lines that disagree lose their heights only if they are this many metres off, or are plainly no
#: elevations. They may be a quarry's floor, or a design.
_PIT_METRES = 50.0
#: An input disagrees if this share of its vertices among the other data are off.
_MOST = 0.75
#: An input with fewer vertices close to the other data disagrees only if it is impossible, or in another unit.
_FEW = 8
#: Guessed heights are taken if they are off by less than this fraction of their size.
_SLIGHT = 0.5
#: An input with this many times as many vertices as the surer ones is right if they agree with its ground.
_DENSER = 10

_CONFIRM = Message(" If they are right, give it heights=yes with [[input]].")


@dataclass(frozen=True)
class Verdict:
    """The heights of one input that are not used: its `placeholders`, those of the features with `ids`, or `all`."""

    placeholders: tuple[float, ...] = ()
    ids: tuple[int, ...] = ()
    all: bool = False


#: The verdict on each input, by its `key_of`.
Verdicts = Mapping[Hashable, Verdict]


def in_agreement(
    layers: Sequence[Features], lakes: Sequence[Polygon] = ()
) -> tuple[tuple[Features, ...], tuple[Polygon, ...], list[Notice]]:
    """Return the `layers` and the `lakes` without the heights that cannot be right, and the warnings."""
    verdicts, notices = judge(samples_of([*layers, *lake_layers(lakes)]))
    kept = [apply(verdicts, layer, notices) for layer in layers]
    return tuple(layer for layer in kept if len(layer.xyz)), apply_to_lakes(verdicts, lakes, notices), notices


def judge(samples: Sequence[Sample]) -> tuple[Verdicts, list[Notice]]:
    """Return the verdicts on the inputs with these `samples`, and the warnings on those that disagree."""
    samples = [each.select(known) for each in samples if (known := ~np.isnan(each.xyz[:, 2])).any()]
    verdicts, notices, rest = {}, [], []
    for sample, placeholders in zip(samples, find_placeholders(samples), strict=True):
        verdicts[key_of(sample.points)] = Verdict(placeholders)
        if len((sample := sample.select(~np.isin(sample.xyz[:, 2], placeholders))).xyz):
            rest.append(sample)
    rest.sort(key=_doubt)
    boxes, is_sure = np.array([sample.box for sample in rest]), np.zeros(len(rest), bool)
    for number, sample in enumerate(rest):
        source, key = sample.points.source, key_of(sample.points)
        is_near = is_sure & meeting(boxes, widened(sample.box, longer_side(sample.box) / 10))
        is_judged_by_all = not is_near.any() and (sample.points.is_supporting or source.trust == "guessed")
        surer = [rest[index] for index in np.flatnonzero(is_sure if is_judged_by_all else is_near)]
        found = _disagreement(sample, surer) if surer and source.trust != "confirmed" else None
        if found is not None:
            verdicts[key] = replace(found[0], placeholders=verdicts[key].placeholders)
            notices.append(found[1])
        is_sure[number] = found is None and sample.points.role != "cliffs"
    return verdicts, notices


def apply(verdicts: Verdicts, layer: Features, notices: list[Notice]) -> Features:
    """Return a `layer` without its spikes and the heights that its verdict refuses. Add any warning to `notices`."""
    verdict, z = verdicts.get(key_of(layer), Verdict()), layer.xyz[:, 2]
    may_have_spikes = layer.offsets is not None and layer.role not in ("tin", "lakes")
    if verdict == Verdict() and not may_have_spikes:
        return layer
    is_unknown = np.isin(z, verdict.placeholders) | (may_have_spikes and find_spikes(layer))
    if is_unknown.any() and not verdict.all:
        notices.append(_unknown_heights(layer, is_unknown))
    is_unknown |= verdict.all or (bool(verdict.ids) and np.isin(layer.vertex_ids(), verdict.ids))
    if not is_unknown.any():
        return layer
    if ROLES[layer.role].heights != "needed":
        return replace(layer, xyz=np.column_stack([layer.xyz[:, :2], np.where(is_unknown, np.nan, z)]))
    if layer.role == "tin":
        return layer.select(~np.logical_or.reduceat(is_unknown, layer.as_lines().first))
    return layer.select(np.zeros(len(layer.ids), bool)) if is_unknown.all() else keep_vertices(layer, ~is_unknown)


def apply_to_lakes(verdicts: Verdicts, lakes: Sequence[Polygon], notices: list[Notice]) -> tuple[Polygon, ...]:
    """Return the `lakes` without the levels that the `verdicts` refuse. Add any warning to `notices`."""
    has_level = {}
    for layer in lake_layers(lakes):
        kept = apply(verdicts, layer, notices)
        has_level[layer.name] = iter(~np.isnan(np.add.reduceat(kept.xyz[:, 2], layer.as_lines().first)))
    return tuple(lake if next(has_level[lake.name]) else replace(lake, height=None, banks=None) for lake in lakes)


def _doubt(sample: Sample) -> tuple[bool, bool, int, bool, int]:
    """Return a key that sorts the surest input first: by its role, the name of its field, and then its size."""
    layer, source = sample.points, sample.points.source
    doubt = ("confirmed", "named", "guessed").index(source.trust)
    doubt += source.trust == "guessed" and not is_height_name(source.field or "")
    is_of_objects = source.trust == "guessed" and is_object_layer(layer.name)
    return (
        layer.is_supporting,
        is_of_objects,
        doubt,
        source.trust == "guessed" and not sample.is_lines,
        -sample.vertices,
    )


class _Comparison:
    """The heights `z` of a `sample` against the ground of the `others`.

    Its arrays have, for each vertex, the `ground`, the `difference` from that, and whether the vertex `is_off`,
    `is_far_off` and `is_impossible`. If it `is_gross`, it is too far off for a true supporting line. The input is
    judged by the vertices in `rows`: those among the other data if it `overlaps` that, and else those at the border.
    """

    def __init__(self, sample: Sample, others: Sequence[Sample]) -> None:
        ground, source, self._sample = Ground(others), sample.points.source, sample
        around, self.z = ground.at(sample.xyz[:, :2]), sample.xyz[:, 2]
        self.ground, self.difference = around.z, self.z - around.z
        is_among = around.is_close & around.is_inside
        self.overlaps = 2 * is_among.sum() >= len(self.z)
        self.rows = is_among if self.overlaps else around.is_close | (around.is_close.sum() < _FEW)
        self.mistake = likely_mistake(self.z[self.rows] - source.offset, self.ground[self.rows] - source.offset)

        metre, relief = others[0].points.source.metre or 1.0, float(np.ptp(ground.xyz[:, 2]))
        has_lines = sample.is_lines or any(each.is_lines and not each.level_length for each in others)
        usual = (_LINE_METRES if has_lines else _POINT_METRES) * metre
        slopes = (np.ptp(each.xyz[:, 2]) / side for each in (sample, *others) if (side := longer_side(each.box)))
        # A shore or a single point says nothing of the slopes around it.
        slope = _SLOPE_FACTOR * max(slopes, default=0.0) if relief else 1.0
        leeway = around.leeway + 2 * np.nan_to_num(sample.points.stated_errors())
        excess = np.abs(self.difference) - leeway - np.where(is_among, 0, slope * around.distance)
        self.is_off, self._is_plainly_off = excess > 0, excess > usual
        excess -= usual + _SUMMIT_SPREADS * np.ptp(around.nearest, axis=1)
        self.is_far_off = excess > 0
        is_lake = sample.points.role == "lakes"  # Its shore is neither a summit nor a pit.
        landform = np.minimum(around.distance, _BANK_METRES * metre) + (0 if is_lake else _SUMMIT_RELIEF * relief)
        self.is_impossible = excess > landform
        self.is_gross = self.is_far_off & (np.abs(self.difference) > np.minimum(_PIT_METRES * metre, np.abs(self.z)))
        self.is_gross |= self.is_impossible & is_lake
        # Land and water may meet at a quay or a cliff.
        self._is_wall = (excess > _BANK_METRES * metre) & (self.z * self.ground > 0)

        # The next sheet of a map may have quite different ground.
        is_outside = np.mean(~around.is_inside & (around.distance > ground.hull.extent / 10)) > 0.5
        is_series = any(each.points.source.field == source.field for each in others)
        self._is_next_sheet = is_outside and (is_series or is_height_name(source.field or ""))

    @property
    def is_in_other_unit(self) -> bool:
        """Whether a scale or a sign would bring heights that are off to the ground."""
        if self.mistake is None or self.mistake.scale == 1:
            return False
        return bool(
            (self._is_plainly_off if self.rows.sum() >= _FEW else self.is_far_off)[self.rows].mean() > 1 - _MOST
        )

    @property
    def disagrees(self) -> bool:
        if self.is_in_other_unit or self.is_impossible.mean() > 0.5:
            return True
        if self.rows.sum() < _FEW:
            return False
        # Summits and stream beds are off too, but each by an amount of its own.
        is_off = (
            self._is_wall if not self.overlaps else self.is_far_off if self.mistake is None else self._is_plainly_off
        )
        return bool(is_off[self.rows].mean() > _MOST)

    @property
    def is_no_height(self) -> bool:
        """Whether its numbers, which were only guessed to be heights, are too unlike the ground for that."""
        if self._is_next_sheet or self.is_in_other_unit:
            return False
        rows = self.rows | (not self.overlaps)
        is_slight = np.median(np.abs(self.difference[rows])) < _SLIGHT * np.median(np.abs(self.z))
        return bool(not is_slight and (is_object_layer(self._sample.name) or self.is_off[rows].mean() > 0.5))


def _disagreement(sample: Sample, surer: Sequence[Sample]) -> tuple[Verdict, Notice] | None:
    """Return the verdict on an input and the warning, if it disagrees with the `surer` ones."""
    layer, found = sample.points, _Comparison(sample, surer)
    is_no_height = layer.source.trust == "guessed" and found.is_no_height
    if not (is_no_height or found.disagrees):
        return _impossible_features(sample, surer, found) if layer.is_supporting else None
    # A few spot heights on summits say little about the ground between them, so the denser input is asked too.
    if sample.vertices > _DENSER * sum(each.vertices for each in surer) and sample.step:
        reverse = _Comparison(surer[0], [sample])
        if reverse.is_off.mean() <= 0.5:
            return None
    rows = np.flatnonzero(found.rows & found.is_off if (found.rows & found.is_off).any() else found.rows)
    gap, others = as_height(np.median(np.abs(found.difference[rows])), ".3g"), _names(surer)
    if is_no_height:
        return Verdict(all=True), _no_heights(sample, gap, others)
    message = Message(
        "The heights of {name} lie about {gap} off those of {others}.", name=layer.name, gap=gap, others=others
    )
    message += _cure(found.mistake, layer, others)
    is_refused = found.is_in_other_unit or (found.is_gross.mean() > 0.5 and not _may_be_cliff_foot(layer))
    is_refused &= layer.is_supporting
    message += (" It is used without them." if is_refused else " Both are used.") + _CONFIRM
    return Verdict(all=is_refused), _with_places(message, sample, found, rows)


def _impossible_features(sample: Sample, surer: Sequence[Sample], found: _Comparison) -> tuple[Verdict, Notice] | None:
    """Return the verdict and the warning on any single features of a supporting input that are impossible."""
    layer = sample.points
    ids, feature = np.unique(layer.ids, return_inverse=True)
    is_wrong = np.bincount(feature, found.is_gross & found.is_impossible) > _MOST * np.bincount(feature)
    if not is_wrong.any():
        return None
    message = Message(
        "{name}: the heights of {count:,} of its {label}s lie far off those of {others}.",
        name=layer.name,
        count=is_wrong.sum(),
        label=layer.id_label,
        others=_names(surer),
    )
    refused = () if _may_be_cliff_foot(layer) else tuple(ids[is_wrong].tolist())
    message += (" Those are used without heights." if refused else "") + _CONFIRM
    return Verdict(ids=refused), _with_places(message, sample, found, np.flatnonzero(is_wrong[feature]))


def _may_be_cliff_foot(layer: Features) -> bool:
    """Return whether a layer is of cliffs in 3D, which may lie any depth below the data on their top."""
    return layer.role == "cliffs" and layer.source.field is None


def _names(samples: Sequence[Sample]) -> str:
    names = list(dict.fromkeys(sample.name for sample in samples))
    return " and ".join(names) if len(names) < 4 else f"{names[0]} and {len(names) - 1} more inputs"


def _cure(mistake: Mistake | None, layer: Features, others: str) -> str:
    """Return the sentences that say how to correct a `layer`. The settings in them include those that it has."""
    if mistake is None:
        return " Check the field, the unit and the sign of each."
    setting = f"z-offset={layer.source.offset + mistake.shift:.4g}"
    if mistake.scale != 1:
        factor = layer.source.factor * mistake.scale
        setting = f"z-scale={abs(factor):.6g} depth={'yes' if factor < 0 else 'no'}"
    return Message(
        " They seem {meaning}. To correct it, give it {setting} with [[input]].",
        meaning=mistake.meaning(others),
        setting=setting,
    )


def _with_places(message: str, sample: Sample, found: _Comparison, rows: np.ndarray) -> Notice:
    """Return the warning that heights disagree, with the places at these `rows` of the `sample`, the worst first."""
    rows = rows[np.argsort(-np.abs(found.difference[rows]), kind="stable")]
    details = (as_height(found.z[row]) + " where the other data has " + as_height(found.ground[row]) for row in rows)
    return Notice("heights_disagree", message, sample.places(rows, details), len(np.unique(sample.points.ids[rows])))


def _no_heights(sample: Sample, gap: str, others: str) -> Notice:
    """Return the warning that an input's guessed field is not used. Raise an error if the input then has no use."""
    layer = sample.points
    reason = Message(
        "its field {field} runs from {low:.6g} to {high:.6g}, which is about {gap} off the ground of {others}.",
        field=layer.source.field,
        low=sample.xyz[:, 2].min(),
        high=sample.xyz[:, 2].max(),
        gap=gap,
        others=others,
    )
    if layer.is_supporting:
        cure = Message(" Give it heights=no with [[input]] to say so, or heights=yes if they are heights.")
        return Notice("heights_disagree", f"{layer.name} is used without heights: " + reason + cure, count=1)
    reason += Message(" If it does hold heights, name it with [[z_field {field}]].", field=layer.source.field)
    if layer.source.is_optional:
        return Notice("layers", f"{layer.name} is not used: " + reason, count=1)
    lines = Message(", or give it as [[streams]] or [[breaklines]], which need no heights") if sample.is_lines else ""
    raise InputError(f"{layer.name} seems to hold no heights: " + reason + " Otherwise leave it out" + lines + ".")


def _unknown_heights(layer: Features, is_unknown: np.ndarray) -> Notice:
    """Return the warning on the placeholders and the spikes of a `layer`."""
    ids, first = np.unique(layer.vertex_ids()[is_unknown], return_index=True)
    values = (np.unique(layer.xyz[is_unknown, 2])[:3] - layer.source.offset) / layer.source.factor + 0.0
    message = Message(
        "{name}: heights of {values} are skipped in {count:,} of its {label}s. They lie far from all the others, and "
        "so are taken for placeholders.",
        name=layer.name,
        values=" and ".join(f"{value:.6g}" for value in values),
        count=len(ids),
        label=layer.id_label,
    )
    places = PlaceArray(f"{layer.name} {layer.id_label}", ids, layer.xyz[is_unknown][first, :2])
    return Notice("skipped", message + _CONFIRM, places, len(ids))
