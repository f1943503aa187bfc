"""Heights that fall all the way down a stream network, and the stretches where the data do not allow that.

A *profile* is a height at each vertex of the network's reaches. The reaches run downstream, upstream reaches first.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_matrix, diags
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import spsolve

from .network import Network

#: The most rounds in which the shorter side of each contradiction is removed. Whatever is left then goes as a whole.
_ROUNDS = 4
#: The weight with which a vertex far from any data keeps its rough height in the even profile, relative to the tension
#: of a segment of usual length. It only matters upstream of the first data and downstream of the last.
_LOOSE_WEIGHT = 1e-4
#: The same for a vertex at data.
_PINNED_WEIGHT = 1e3


def running_minimum(network: Network, z: np.ndarray, cut: np.ndarray, fall: float = 0.0) -> np.ndarray:
    """Return, for each vertex, the least of `z` (n,) there and upstream, less `fall` for each segment in between.

    Nothing passes the vertices marked in `cut` (n,), whose result is their own `z`.
    """
    return _accumulate(network.reaches.offsets, network.nodes, network.count, z, cut, fall)


def running_maximum(network: Network, z: np.ndarray, cut: np.ndarray, fall: float = 0.0) -> np.ndarray:
    """Return, for each vertex, the greatest of `z` (n,) there and downstream, as `running_minimum` does upstream."""
    offsets = len(z) - network.reaches.offsets[::-1]
    return -_accumulate(offsets, network.nodes[::-1, ::-1], network.count, -z[::-1], cut[::-1], fall)[::-1]


def _accumulate(
    offsets: np.ndarray, nodes: np.ndarray, count: int, z: np.ndarray, cut: np.ndarray, fall: float
) -> np.ndarray:
    """Return the running minimum of `z` along reaches with these `offsets`, through their `count` `nodes` (r, 2)."""
    drop = fall * np.arange(len(z))
    least, at_node = np.where(cut, np.inf, z + drop), [np.inf] * count
    pieces = np.union1d(offsets, np.flatnonzero(cut))
    reach = np.searchsorted(offsets, pieces[:-1], "right") - 1
    for start, stop, (upper, lower), first, last in zip(
        *(array.tolist() for array in (pieces[:-1], pieces[1:], nodes[reach], offsets[reach], offsets[reach + 1])),
        strict=True,
    ):
        if start == first and not cut[start]:
            least[start] = min(least[start], at_node[upper] + drop[start])
        np.minimum.accumulate(least[start:stop], out=least[start:stop])
        if stop == last:
            at_node[lower] = min(at_node[lower], least[stop - 1] - drop[stop - 1])
    return np.where(cut, z, least - drop)


def contradictions(network: Network, low: np.ndarray, high: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """Return the vertices (n,) to leave out so that a falling profile fits between `low` and `high` at all the others.

    Where the ground rises along a stream, either the hump or the hollow above it has to go. The shorter one does, so
    that a culvert takes out only its embankment. The vertices in `cut` are left out already.
    """
    removed = cut.copy()
    for round_ in range(_ROUNDS + 1):
        hump, hollow = low > running_minimum(network, high, removed), high < running_maximum(network, low, removed)
        if round_ == _ROUNDS or not hump.any():
            break
        # A contradiction is a connected stretch that a falling profile would have to hold level.
        level = running_minimum(network, high, removed) < running_maximum(network, low, removed)
        links = _links(network)
        links = links[level[links].all(axis=1)]
        label = connected_components(coo_matrix((np.ones(len(links)), links.T), (len(low),) * 2), directed=False)[1]
        removed |= np.where((np.bincount(label, hump) <= np.bincount(label, hollow))[label], hump, hollow)
    return (removed | hump | hollow) & ~cut


def even_profile(network: Network, z: np.ndarray, pinned: np.ndarray, cut: np.ndarray) -> np.ndarray:
    """Return heights that keep `z` (n,) at the `pinned` vertices, and change evenly along the network between them.

    The vertices in `cut` keep their `z`, and part the network.
    """
    links, usual = _links(network), float(np.median(network.reaches.lengths))
    lengths = np.append(network.reaches.lengths, np.zeros(len(links) - len(network.reaches.lengths)))
    tension = usual / np.maximum(lengths, 1e-3 * usual) * ~cut[links].any(axis=1)
    graph = coo_matrix((tension, links.T), (len(z),) * 2)
    weights = np.where(pinned, _PINNED_WEIGHT, _LOOSE_WEIGHT)
    return spsolve((laplacian(graph + graph.T) + diags(weights)).tocsc(), weights * (z - z.min())) + z.min()


def falling_to_the_ends(
    network: Network, z: np.ndarray, pinned: np.ndarray, cut: np.ndarray, fall: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return `z` (n,) and `pinned` (n,) with the sources and the outlets pinned too, if they were not.

    A source is put at least `fall` above the pinned vertices downstream, and an outlet as far below those upstream.
    Otherwise the even profile would be level from the last data to the end.
    """
    z, ends, (upper, lower) = z.copy(), pinned.copy(), network.nodes.T
    sources, outlets = network.reaches.first[~np.isin(upper, lower)], network.reaches.last[~np.isin(lower, upper)]
    sources, outlets = sources[~pinned[sources]], outlets[~pinned[outlets]]
    above = running_maximum(network, np.where(pinned, z, -np.inf), cut)[sources] + fall
    below = running_minimum(network, np.where(pinned, z, np.inf), cut)[outlets] - fall
    z[sources], z[outlets] = np.maximum(z[sources], above), np.minimum(z[outlets], below)
    ends[sources] = ends[outlets] = True
    return z, ends


def falling_profile(
    network: Network, z: np.ndarray, low: np.ndarray, high: np.ndarray, cut: np.ndarray, fall: float
) -> np.ndarray:
    """Return heights near `z` (n,) that never rise downstream, and lie between `low` and `high` (n,).

    A hump and the hollow above it meet half way. Where the bounds allow it, each segment falls by at least `fall`. The
    vertices in `cut` keep their `z`, and the bounds must hold no contradiction at the others.
    """
    low, high = running_maximum(network, low, cut), running_minimum(network, high, cut)
    z = np.clip(z, low, high)
    z = np.clip((running_minimum(network, z, cut, fall) + running_maximum(network, z, cut, fall)) / 2, low, high)
    # Reaches that meet must agree exactly: on the lowest that arrives, or at a source on the highest that leaves.
    ends = np.column_stack([network.reaches.first, network.reaches.last])
    arriving, leaving = np.full(network.count, np.inf), np.full(network.count, -np.inf)
    np.minimum.at(arriving, network.nodes[:, 1], np.where(cut, np.inf, z)[ends[:, 1]])
    np.maximum.at(leaving, network.nodes[:, 0], np.where(cut, -np.inf, z)[ends[:, 0]])
    z[ends] = np.where(cut[ends], z[ends], np.where(np.isinf(arriving), leaving, arriving)[network.nodes])
    return z


def _links(network: Network) -> np.ndarray:
    """Return the pairs (k, 2) of neighbouring vertices: first the segments, and then the ends that share a node."""
    reaches, order = network.reaches, np.argsort(network.nodes.ravel(), kind="stable")
    ends = np.column_stack([reaches.first, reaches.last]).ravel()[order]
    shared = np.flatnonzero(np.diff(network.nodes.ravel()[order]) == 0)
    return np.column_stack(
        [np.append(reaches.segments, ends[shared]), np.append(reaches.segments + 1, ends[shared + 1])]
    )
