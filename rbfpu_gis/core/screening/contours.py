"""Checks on how contours lie to one another."""

from __future__ import annotations

import numpy as np

from ..geometry.lines import Lines
from ..ingest.dataset import Origins
from ..runtime.arrays import grouped_quantile
from ..runtime.notices import MAX_PLACES
from .finding import Finding, counted

#: A level counts as a line's neighbour if it is seen along this many scan lines, and this share of all on that side.
_LEAST_SIGHTINGS, _LEAST_SHARE = 3, 0.6
#: A ring that is this many intervals from its one neighbour is wrong. Two are usual where the interval changes.
_RING_JUMP = 2.5


def crossings(lines: Lines, one: np.ndarray, other: np.ndarray, contours: int, origins: Origins) -> list[Finding]:
    """Pairs among the first `contours` lines that cross at different heights; segments `one` lie near `other`."""
    starts, line = lines.segments, lines.line[lines.segments]
    level = lines.xyz[starts, 2]
    unlike = (level[one] != level[other]) & (np.maximum(line[one], line[other]) < contours)
    one, other = one[unlike], other[unlike]
    x, y = lines.xyz[:, 0], lines.xyz[:, 1]
    dx, dy, x, y = np.diff(x)[starts], np.diff(y)[starts], x[starts], y[starts]
    gap_x, gap_y, turn = x[other] - x[one], y[other] - y[one], dx[one] * dy[other] - dy[one] * dx[other]
    with np.errstate(divide="ignore", invalid="ignore"):
        along_one, along_other = ((gap_x * dy[k] - gap_y * dx[k]) / turn for k in (other, one))
    met = np.flatnonzero((np.abs(along_one - 0.5) <= 0.5 + 1e-9) & (np.abs(along_other - 0.5) <= 0.5 + 1e-9))
    if not len(met):
        return []
    pairs = np.sort([line[one[met]], line[other[met]]], axis=0)
    met = met[np.unique(pairs[0] * len(lines) + pairs[1], return_index=True)[1]]
    one, other, along = one[met], other[met], along_one[met]
    details = [
        f"{level[a]:.6g} meets {level[b]:.6g} of {origins.label(lines.origins[line[b]])}"
        for a, b in zip(one[:MAX_PLACES], other, strict=False)
    ]
    xy = np.column_stack([x[one] + along * dx[one], y[one] + along * dy[one]])
    message = (
        f"{counted(len(met), 'pair of contours crosses', 'pairs of contours cross')} or touch at different heights. "
        "Unless there is a cliff, a line or its height is wrong."
    )
    return [Finding("crossing", message, origins.places(lines.origins[line[one]], xy, details), len(met))]


def misfit_contours(
    contours: Lines, adjacent: tuple[np.ndarray, np.ndarray], unpaired: np.ndarray, interval: float, origins: Origins
) -> tuple[list[Finding], np.ndarray]:
    """Contours whose height does not fit between those of the lines on either side, and their numbers.

    Side ``2 * line`` is a line's left and ``2 * line + 1`` its right. `adjacent` holds the pairs of sides that follow
    each other along a scan line, in both orders. `unpaired` counts, for each side, the scan lines that gave no pair.
    """
    levels = contours.levels
    face, seen = adjacent
    face, seen = face[face >> 1 != seen >> 1], seen[face >> 1 != seen >> 1]
    beside = grouped_quantile(face, levels[seen >> 1], 2 * len(levels), 0.5)
    agreeing = levels[seen >> 1] == beside[face]
    support, total = (np.bincount(faces, minlength=len(beside)) for faces in (face[agreeing], face))
    # What a line sees across unmapped ground is outnumbered by the chords that end there, on the hull or in doubt.
    beside[(support < _LEAST_SIGHTINGS) | (support < _LEAST_SHARE * (total + unpaired))] = np.nan
    rise = (beside.reshape(-1, 2) - levels[:, None]) / interval
    near, far = np.fmin(*np.abs(rise).T), np.fmax(*np.abs(rise).T)
    # Ground cannot fall on both sides of a contour; nor is a level skipped just where another is repeated.
    wrong = (rise[:, 0] * rise[:, 1] > 0) & (far > 1.5)
    wrong |= (near == 0) & (far > 1.5) & _is_listed(beside.reshape(-1, 2).mean(axis=1), levels, interval)
    alone = (total.reshape(-1, 2) < _LEAST_SIGHTINGS).any(axis=1)
    wrong |= alone & (far > _RING_JUMP) & _skips_levels(levels, np.fmax(*beside.reshape(-1, 2).T), interval)
    # One wrong line makes its neighbours look wrong too, but less so.
    badness = np.where(wrong, near + far, 0.0)
    worst_neighbour = np.zeros(len(levels))
    np.maximum.at(
        worst_neighbour, face[agreeing & wrong[face >> 1]] >> 1, badness[seen[agreeing & wrong[face >> 1]] >> 1]
    )
    wrong = np.flatnonzero(wrong & (badness >= worst_neighbour))
    if not len(wrong):
        return [], wrong
    wrong = wrong[np.argsort(-badness[wrong], kind="stable")]
    details = [
        f"{levels[k]:.6g} beside {' and '.join(f'{z:.6g}' for z in np.unique(beside[2 * k : 2 * k + 2]) if z == z)}"
        for k in wrong[:MAX_PLACES]
    ]
    middles = contours.xyz[(contours.first[wrong] + contours.last[wrong]) // 2]
    message = f"{counted(len(wrong), 'contour does', 'contours do')} not fit the heights of the neighbouring contours."
    places = origins.places(contours.origins[wrong], middles, details)
    return [Finding("contour_height", message, places, len(wrong), contours.origins[wrong])], wrong


def _is_listed(heights: np.ndarray, levels: np.ndarray, interval: float) -> np.ndarray:
    """Whether the heights lie on the map's regular series of levels."""
    return np.abs(((heights - levels.min()) / interval + 0.5) % 1 - 0.5) < 1e-3


def _skips_levels(levels: np.ndarray, beside: np.ndarray, interval: float) -> np.ndarray:
    """Whether a line and its neighbour are not simply next in a series whose steps grow, as depth contours' do."""
    distinct = np.unique(levels)
    own, other = np.searchsorted(distinct, levels), np.searchsorted(distinct, np.nan_to_num(beside, nan=distinct[0]))
    further = distinct[np.clip(2 * other - own, 0, len(distinct) - 1)]
    return (np.abs(own - other) > 2) | (np.abs(levels - beside) > 5 * np.maximum(np.abs(beside - further), interval))
