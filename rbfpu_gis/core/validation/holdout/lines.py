"""Measuring, sampling and cutting lines."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...geometry.features import Features


def line_of_vertex(layer: Features) -> np.ndarray:
    """For each row of `xyz`, the index of its line; a point counts as a line of its own."""
    if layer.offsets is None:
        return np.arange(len(layer.xyz))
    return np.repeat(np.arange(len(layer.ids)), np.diff(layer.offsets))


def line_lengths(layer: Features) -> np.ndarray:
    return np.bincount(line_of_vertex(layer), _segment_lengths(layer), len(layer.ids))


def densified(layer: Features, step: float) -> Features:
    """The lines with their segments split evenly into pieces no longer than `step`. Points stay as they are."""
    if layer.offsets is None or not step > 0:
        return layer
    pieces = np.maximum(1, np.ceil(_segment_lengths(layer) / step)).astype(int)
    starts = np.concatenate([[0], np.cumsum(pieces)])
    vertex = np.repeat(np.arange(len(pieces)), pieces)
    share = (np.arange(len(vertex)) - starts[vertex]) / pieces[vertex]
    return replace(layer, xyz=_between(layer, vertex, share), offsets=starts[layer.offsets])


def spaced(layer: Features, step: float) -> Features:
    """Points about `step` apart along the lines, so that a stretch counts by its length and not by its vertices."""
    if layer.offsets is None:
        return layer
    segments, lengths = _segment_lengths(layer), line_lengths(layer)
    counts = np.maximum(1, np.round(lengths / step)).astype(int)
    line = np.repeat(np.arange(len(counts)), counts)
    number = np.arange(len(line)) - (np.cumsum(counts) - counts)[line]
    run = np.concatenate([[0], np.cumsum(segments)])
    target = run[layer.offsets[line]] + (number + 0.5) / counts[line] * lengths[line]
    vertex = np.clip(np.searchsorted(run, target, "right") - 1, layer.offsets[line], layer.offsets[line + 1] - 1)
    share = np.divide(target - run[vertex], segments[vertex], out=np.zeros(len(line)), where=segments[vertex] > 0)
    return Features(layer.name, _between(layer, vertex, share), layer.ids[line], None, layer.id_label)


def without_vertices(layer: Features, drop: np.ndarray, *, cut: bool) -> Features:
    """The layer less the rows `drop`. With `cut` a line ends at each gap; without, it runs straight across."""
    if layer.offsets is None:
        return layer.select(~drop)
    line = line_of_vertex(layer)
    piece = (line + np.cumsum(drop) if cut else line)[~drop]
    starts = np.flatnonzero(np.diff(piece, prepend=-1))
    offsets = np.append(starts, len(piece))
    rest = replace(layer, xyz=layer.xyz[~drop], ids=layer.ids[line[~drop][starts]], offsets=offsets)
    return rest.select(np.diff(offsets) > 1)


def _segment_lengths(layer: Features) -> np.ndarray:
    """The distance from each vertex to the next of its line; zero for the last."""
    lengths = np.zeros(len(layer.xyz))
    if layer.offsets is not None:
        lengths[:-1] = np.hypot(*np.diff(layer.xyz[:, :2], axis=0).T)
        lengths[layer.offsets[1:] - 1] = 0
    return lengths


def _between(layer: Features, vertex: np.ndarray, share: np.ndarray) -> np.ndarray:
    start, end = layer.xyz[vertex], layer.xyz[np.minimum(vertex + 1, len(layer.xyz) - 1)]
    return start + share[:, None] * (end - start)
