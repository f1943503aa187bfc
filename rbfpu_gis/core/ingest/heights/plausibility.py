"""Testing whether the numbers in a field whose name says little look like terrain."""

from __future__ import annotations

import numpy as np

from ...geometry.lines import Lines
from .raw import RawLayer

#: Magnitude that no terrain reaches, even in feet.
BEYOND_TERRAIN = 40_000
#: Whole numbers from zero up to this are taken for classes or stream orders, unless they are on rings.
MAX_CLASS = 9
#: Least number of points whose whole numbers can be told for ids. A few spot heights may be in order by chance.
MIN_POINT_IDS = 6
#: The same for lines. It is higher because the contours of one slope do count up.
MIN_LINE_IDS = 20
#: Least number of distinct values for the test of whether neighbours are alike.
MIN_VALUES = 12
#: Greatest median difference between neighbours in terrain, as a fraction of that between any two features. Random
#: numbers have about 1. Less would refuse sparse spot heights in rough country.
MAX_ROUGHNESS = 0.7
#: Greatest fraction of the lines that may end on a line with another value, as streams and roads do at junctions.
MAX_JUNCTIONS = 0.2
#: Greatest number of vertices of a layer that a test looks at.
SAMPLE = 20_000
#: Number of neighbours among which one with another height is sought.
NEIGHBOURS = 16


def why_not_terrain(raw: RawLayer, values: np.ndarray) -> str | None:
    """Return what the `values`, one for each feature, look like if they do not look like terrain, and else None."""
    known = values[np.isfinite(values)]
    if len(known) < 2:
        return None
    if np.median(np.abs(known)) > BEYOND_TERRAIN:
        return "they are too large"
    xyz = np.column_stack([raw.xyz[:, :2], raw.per_vertex(values)])
    lines = None if raw.sizes is None else Lines.of_sizes(xyz, raw.sizes, np.arange(len(raw.sizes)))
    if len(known) >= MIN_LINE_IDS and len(np.unique(known)) < 3:
        return "there are only two different ones"
    if (known == np.round(known)).all():
        if known.min() >= 0 and known.max() <= MAX_CLASS and (lines is None or not lines.closed.any()):
            return "they look like classes or stream orders"
        if _are_ids(known, lines is not None):
            return "they look like ids"
    if lines is not None and _share_of_junctions(lines) > MAX_JUNCTIONS:
        return "lines with different values join, which contours never do"
    sample = xyz[:: len(xyz) // SAMPLE + 1]
    sample = sample[np.isfinite(sample).all(axis=1)]
    if len(np.unique(sample[:, 2])) >= MIN_VALUES:
        shuffled = np.random.default_rng(0).permutation(sample[:, 2])
        if _usual_step(sample, lines is not None) > MAX_ROUGHNESS * np.median(np.abs(sample[:, 2] - shuffled)):
            return "neighbours differ as much as any two features"
    return None


def counts_rows(values: np.ndarray) -> bool:
    """Return whether the `values`, one for each feature, are whole numbers that rise from row to row with few gaps."""
    steps = np.diff(values)
    return len(values) >= MIN_POINT_IDS and bool(
        (values % 1 == 0).all() and (steps > 0).all() and np.median(steps) == 1
    )


def _are_ids(numbers: np.ndarray, are_lines: bool) -> bool:
    """Return whether whole numbers, in their features' order, all differ and count up or leave few gaps."""
    if len(numbers) < (MIN_LINE_IDS if are_lines else MIN_POINT_IDS) or len(np.unique(numbers)) < len(numbers):
        return False
    return bool(np.ptp(numbers) < 1.5 * len(numbers) or (not are_lines and (np.diff(numbers) > 0).all()))


def _share_of_junctions(lines: Lines) -> float:
    """Return the fraction of the open lines that have an end at a vertex of a line with another value."""
    lines = lines.take(~lines.closed & (lines.sizes > 1) & np.isfinite(lines.levels))
    if not len(lines):
        return 0.0
    places, place = np.unique(lines.xyz[:, 0] + 1j * lines.xyz[:, 1], return_inverse=True)
    low, high = np.full(len(places), np.inf), np.full(len(places), -np.inf)
    np.minimum.at(low, place, lines.xyz[:, 2])
    np.maximum.at(high, place, lines.xyz[:, 2])
    is_junction = (high > low)[place]
    return float(np.mean(is_junction[lines.first] | is_junction[lines.first + lines.sizes - 1]))


def _usual_step(xyz: np.ndarray, are_lines: bool) -> float:
    """Return the median difference in height between neighbours. Along lines, equal heights do not count."""
    from scipy.spatial import KDTree

    if are_lines and len(xyz) > NEIGHBOURS * (levels := len(np.unique(xyz[:, 2]))):
        # With few vertices to a line, some of each vertex's neighbours lie on other lines.
        xyz = xyz[np.random.default_rng(0).permutation(len(xyz))[: NEIGHBOURS * levels]]
    nearest = KDTree(xyz[:, :2]).query(xyz[:, :2], min(NEIGHBOURS, len(xyz)))[1].reshape(len(xyz), -1)
    differences = np.abs(xyz[nearest[:, 1:], 2] - xyz[:, 2:])
    if not differences.any():
        return 0.0
    if not are_lines:
        return float(np.median(differences[:, 0]))
    differences = differences[differences.any(axis=1)]
    return float(np.median(differences[np.arange(len(differences)), (differences > 0).argmax(axis=1)]))
