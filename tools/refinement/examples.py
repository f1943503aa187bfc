"""Examples for the network: a lattice laid over a practice map, and the truth at places between its nodes."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from rbfpu_gis.core.geometry.lines import Lines
from rbfpu_gis.core.refinement.features import FADE_FROM_POINTS, Marks, features
from rbfpu_gis.core.refinement.lattice import Taps
from rbfpu_gis.core.refinement.levels import Levels
from rbfpu_gis.core.runtime.arrays import smooth_step

#: Added in quadrature to a map's RMSE, in intervals, before it scales the loss. Nearly exact maps would dominate.
MIN_RMSE = 0.02


class Map:
    """A practice map, from the `arrays` of `maps.practice_map`."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self.truth, self.surface, self.gap = arrays["truth"], arrays["surface"], float(arrays["gap"])
        contours, streams = (
            Lines.of_sizes(arrays[kind].astype(float), sizes, np.arange(len(sizes)))
            for kind in ("contours", "streams")
            for sizes in [np.diff(arrays[f"{kind}_offsets"])]
        )
        self.levels = Levels.of(contours.levels)
        self.marks = Marks.of_lines(contours), Marks.of_points(arrays["spots"]), Marks.of_lines(streams)
        self.scale = np.hypot(np.sqrt(np.nanmean((self.truth - self.surface) ** 2)), MIN_RMSE)
        self.clearance = np.broadcast_to(np.float32(np.inf), self.truth.shape)
        if len(spots := arrays["spots"][:, 1::-1]):
            cells = np.indices(self.truth.shape).transpose(1, 2, 0)
            self.clearance = cKDTree(spots).query(cells, distance_upper_bound=4)[0].astype(np.float32)

    def example(self, nodes: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return an example with so many `nodes` a side, at a random place, in one of the square's eight symmetries.

        `down` and `across` are the matrices that interpolate from the nodes to the places where the truth is given.
        """
        side, flips, turned = len(self.truth), rng.random(2) < 0.5, rng.random() < 0.5
        stride = 3 if 3 * nodes <= side and rng.random() < np.interp(self.gap, (6, 10, 17), (0, 0.3, 0.8)) else 2
        corner, past = rng.integers(side - stride * nodes + 1, size=2), rng.integers(stride, size=2)

        def cells(values: np.ndarray, start: np.ndarray, count: int) -> np.ndarray:
            values = values[:: -1 if flips[1] else 1, :: -1 if flips[0] else 1]
            return (values.T if turned else values)[start[1] :: stride, start[0] :: stride][:count, :count]

        def on_lattice(marks: Marks, unit: float) -> Marks:
            xy = np.where(flips, side - 1 - marks.xy, marks.xy)[:, :: -1 if turned else 1]
            return Marks((xy - corner) / stride, marks.z, marks.weight / unit)

        marks = (on_lattice(marks, unit) for marks, unit in zip(self.marks, (stride, 1, stride), strict=True))
        truth, surface, clearance = (
            cells(values, corner + stride + past, nodes - 3) for values in (self.truth, self.surface, self.clearance)
        )
        known = ~np.isnan(surface)
        surface = np.where(known, surface, truth)
        place, size = self.levels.locate(surface)
        across, down = (Taps.at(np.arange(1, nodes - 2) + part).along(np.eye(nodes), -2) for part in past / stride)
        example = {
            "features": features(cells(self.surface, corner, nodes), self.levels, *marks)[0],
            "down": down,
            "across": across,
            "surface": surface,
            "truth": truth,
            "known": known,
            "place": place,
            "size": size,
            "fade": smooth_step(clearance / stride, *FADE_FROM_POINTS),
            "scale": np.full((1, 1), self.scale),
        }
        return {name: np.asarray(values, np.float32) for name, values in example.items()}
