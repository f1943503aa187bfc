"""The ground that a stored map covers, found from its index without holding its data.

A *piece* is a layer of the map in files of its own, and the *index* has each piece's hull and a sample of its vertices
(see `store`). *Strays* are features far from all the others, such as a point at (0, 0), and the *body* is the rest of
the data. Strays would stretch the map over empty ground, so they are usually left out.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..geometry.features import keep_vertices
from ..geometry.regions import Hull
from ..ingest.spacing import EMPTY_ALLOWANCE
from ..options import GridOptions
from ..runtime.messages import as_length
from ..runtime.notices import MAX_PLACES, Notice, Place
from ..screening.points import STRAY_FRACTION, body_of, stray_finding
from .store import Piece

#: The radius beyond which data is left out, as a multiple of the radius of the sampled data without its strays. It is
#: over 1 because the sample misses some outer points, and under the 4 from which `screening.points` finds a stray.
_BODY_ALLOWANCE = 2.0


def hull_of(pieces: Sequence[Piece]) -> Hull:
    """Return the convex hull of the `pieces`' vertices that give the ground's height."""
    return Hull(np.concatenate([piece.corners for piece in pieces]))


def stray_circle(pieces: Sequence[Piece], options: GridOptions) -> tuple[np.ndarray, float] | None:
    """Return the centre (2,) and the radius of the circle outside which the data is to be left out, if any is.

    Strays stay if they surround the body, or if the body has no area. They also stay with the option ``max_distance``
    or ``extrapolate``, unless the grid would then be almost empty.
    """
    xy = np.concatenate([part for piece in pieces for part in (piece.corners, piece.sample[:, :2])])
    middle, radius = body_of(xy)
    if np.isinf(radius):
        return None
    # Small pieces have more than their share of the samples, so the strays' true share is checked.
    shares = [
        np.mean(np.hypot(*(piece.sample[:, :2] - middle).T) > radius) if len(piece.sample) else 0 for piece in pieces
    ]
    if np.average(shares, weights=[piece.vertices for piece in pieces]) > STRAY_FRACTION:
        return None
    hull, body = Hull(xy), Hull(xy[np.hypot(*(xy - middle).T) <= radius])
    is_small = np.ptp(hull.box, axis=0).prod() <= EMPTY_ALLOWANCE * body.extent**2 or options.bounds is not None
    is_wanted = is_small and (options.extrapolate or options.max_distance is not None)
    if is_wanted or body.is_flat or (hull.depth(body.corners) > body.extent / 2).all():
        return None
    return middle, _BODY_ALLOWANCE * radius


def has_strays(piece: Piece, middle: np.ndarray, radius: float) -> bool:
    """Return whether a piece has vertices outside the circle."""
    return bool((np.hypot(*(piece.corners - middle).T) > radius).any())


def without_strays(piece: Piece, middle: np.ndarray, radius: float) -> tuple[Piece | None, list[Place]]:
    """Store a piece again without its vertices outside the circle. Return it, unless it is empty, and their places."""
    layer = piece.read()
    distances = np.hypot(*(layer.xyz[:, :2] - middle).T)
    far = np.flatnonzero(distances > radius)
    ids, first = np.unique(layer.vertex_ids()[far], return_index=True)
    places = [
        Place(
            f"{layer.name} {layer.id_label} {number}",
            float(layer.xyz[row, 0]),
            float(layer.xyz[row, 1]),
            as_length(distances[row], ".4g") + " from the middle of the data",
        )
        for number, row in zip(ids[:MAX_PLACES], far[first], strict=False)
    ]
    rest = keep_vertices(layer, distances <= radius)
    return Piece.write(rest, piece.path.with_name(f"{piece.path.name}-body")) if len(rest.xyz) else None, places


def stray_notice(radius: float, places: Sequence[Place]) -> Notice:
    """Return the warning that the features at the `places`, outside a circle of this `radius`, are left out."""
    finding = stray_finding(radius / _BODY_ALLOWANCE, tuple(places[:MAX_PLACES]), len(places), np.empty(0, int))
    return Notice(finding.code, finding.message + " The DEM leaves such data out.", finding.places, finding.count)
