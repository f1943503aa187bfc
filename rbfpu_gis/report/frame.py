"""A map's frame and scales, and drawing in it. Whatever the data, each drawing has a bounded size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.geometry.features import Features, densified, line_lengths, line_of_vertex
from ..core.geometry.grid import Bounds, Grid
from ..core.validation.holdout.layout import shuffle_keys
from .markup import Markup, join, png_uri, tag

#: Lines with more vertices than this, at the map's scale, are drawn as a picture: smaller, but less crisp in print.
MAX_VERTICES = 80_000
#: Samples along the lines in such a picture, at most.
MAX_LINE_SAMPLES = 4_000_000
#: Positions are written as whole numbers of this part of a pixel.
SUBPIXELS = 4
#: Room for the coordinates on the left, and for them and the legend below, in pixels.
LEFT, BELOW = 20, 72
#: Pixels between the DEM and the frame.
INSET = 8


class Frame:
    """A map of `bounds` that is `width` pixels wide with its labels, and at most `tallest` high without them."""

    def __init__(self, bounds: Bounds, width: int, tallest: int, unit: str) -> None:
        west, south, east, north = bounds
        self.width, self.unit = width - LEFT - 1, unit
        self.scale = min((self.width - 2 * INSET) / (east - west), (tallest - 2 * INSET) / (north - south))
        self.height = max(self.width // 4, round((north - south) * self.scale) + 2 * INSET)
        self.west = (west + east - self.width / self.scale) / 2
        self.north = (south + north + self.height / self.scale) / 2

    def pixels(self, xy: np.ndarray) -> np.ndarray:
        return (xy[:, :2] - (self.west, self.north)) * (self.scale, -self.scale)

    def shows(self, xy: np.ndarray) -> np.ndarray:
        pixels = self.pixels(xy)
        return self._overlaps(pixels, pixels)

    def sample(self, xy: np.ndarray, most: int) -> np.ndarray:
        """The rows of `xy` that are in view; of more than `most`, a random choice that ignores their order."""
        rows = np.flatnonzero(self.shows(xy))
        return rows if len(rows) <= most else rows[np.argpartition(shuffle_keys(xy[rows, :2], 0), most)[:most]]

    def image(self, grid: Grid, rgba: np.ndarray) -> Markup:
        (x, y), cell = self.pixels(np.array([[grid.west, grid.north]]))[0].tolist(), grid.cell * self.scale
        box = {"x": x, "y": y, "width": grid.cols * cell, "height": grid.rows * cell}
        return tag("image", href=png_uri(rgba), preserveAspectRatio="none", class_="cells" if cell > 4 else None, **box)

    def dots(self, xy: np.ndarray, diameter: float, colour: str) -> Markup:
        steps = np.round(self.pixels(xy) * SUBPIXELS).astype(int).tolist()
        return _stroke("".join(f"M{x} {y}h0" for x, y in steps), diameter, colour)

    def lines(self, layers: Sequence[Features], colour: str) -> Markup | None:
        """The lines, as paths if that is affordable."""
        layers = [part for layer in layers if len((part := self._in_view(layer)).xyz)]
        if not layers:
            return None
        ink = sum(line_lengths(layer).sum() for layer in layers) * self.scale / (self.width * self.height)
        weight = float(np.clip(0.1 / max(ink, 1e-9), 0.3, 0.8))  # thinner where they would hide the relief
        steps = np.concatenate([np.round(self.pixels(layer.xyz) * SUBPIXELS).astype(int) for layer in layers])
        first = np.concatenate([np.diff(line_of_vertex(layer), prepend=-1) > 0 for layer in layers])
        keep = first | np.roll(first, -1) | np.diff(steps // (2 * SUBPIXELS), axis=0, prepend=0).any(axis=1)
        if keep.sum() > MAX_VERTICES:
            return self._line_picture(layers, colour)
        steps, first = steps[keep], first[keep]
        moves = zip(first.tolist(), np.diff(steps, axis=0, prepend=0).tolist(), strict=True)
        return _stroke("".join(f"{'m' if start else ' '}{x} {y}" for start, (x, y) in moves), weight, colour)

    def svg(self, title: str, *drawings: Markup | None, ramp: Ramp | None = None, legend: str = "") -> Markup:
        """The finished map: the drawings clipped to the frame, coordinates, a scale bar and the `ramp`'s legend."""
        size = {"width": self.width, "height": self.height}
        body = tag(
            "g",
            tag("rect", class_="ground", **size),
            tag("svg", *drawings, **size),
            tag("rect", class_="axis", **size),
            self._coordinates(),
            self._scale_bar(),
            ramp.legend(legend, 4, self.height + 40, min(300, 0.58 * self.width)) if ramp else None,
            transform=f"translate({LEFT} 1)",
        )
        return tag(
            "svg", body, viewBox=f"0 0 {self.width + LEFT + 1} {self.height + BELOW}", role="img", aria_label=title
        )

    def _in_view(self, layer: Features) -> Features:
        pixels, starts = self.pixels(layer.xyz), np.asarray(layer.offsets)[:-1]
        low, high = (extreme.reduceat(pixels, starts) for extreme in (np.minimum, np.maximum))
        return layer.select(self._overlaps(low, high))

    def _overlaps(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return (high[:, 0] >= 0) & (high[:, 1] >= 0) & (low[:, 0] <= self.width) & (low[:, 1] <= self.height)

    def _line_picture(self, layers: Sequence[Features], colour: str) -> Markup:
        grid = Grid(self.west, self.north, 0.5 / self.scale, 2 * self.width, 2 * self.height)
        step = max(grid.cell, sum(line_lengths(layer).sum() for layer in layers) / MAX_LINE_SAMPLES)
        inked = np.zeros((grid.rows, grid.cols), bool)
        for layer in layers:
            xy = densified(layer, step).xyz
            col, row = np.minimum(2 * self.pixels(xy[self.shows(xy)]), (grid.cols - 1, grid.rows - 1)).astype(int).T
            inked[row, col] = True
        rgba = np.empty((*inked.shape, 4), np.uint8)
        rgba[..., :3], rgba[..., 3] = list(bytes.fromhex(colour[1:])), inked * int(170 - 120 * inked.mean())
        return self.image(grid, rgba)

    def _coordinates(self) -> Markup:
        items = []
        for value, label in ticks(self.west, self.west + self.width / self.scale, self.width / 68):
            if 25 < (x := (value - self.west) * self.scale) < self.width - 25:
                items.append(tag("path", d=f"M{x:.1f} {self.height}v4", class_="axis"))
                items.append(tag("text", label, x=x, y=self.height + 15, text_anchor="middle"))
        for value, label in ticks(self.north - self.height / self.scale, self.north, self.height / 68):
            if 25 < (y := (self.north - value) * self.scale) < self.height - 25:
                items.append(tag("path", d=f"M0 {y:.1f}h-4", class_="axis"))
                items.append(tag("text", label, transform=f"translate(-8 {y:.1f}) rotate(-90)", text_anchor="middle"))
        return join(items)

    def _scale_bar(self) -> Markup:
        length = round_step(0.1 * self.width / self.scale)
        label = f"{length / 1000:g} km" if self.unit == "m" and length >= 1000 else f"{length:g} {self.unit}"
        right, y, pixels = self.width - 1, self.height + 49, length * self.scale
        bar = tag("path", d=f"M{right} {y - 5}v5h{-pixels:.1f}v-5", class_="bar")
        return join([bar, tag("text", label, x=right - pixels / 2, y=y - 9, text_anchor="middle")])


def _stroke(path: str, width: float, colour: str) -> Markup:
    scale = f"scale({1 / SUBPIXELS})"
    return tag("path", d=path, class_="ink", stroke=colour, stroke_width=width * SUBPIXELS, transform=scale)


# Round numbers for axes, and colours for values.

LAND = ("#5f9468", "#a3bf83", "#e3dca4", "#d9b382", "#b98f75", "#f2ede8")
WATER = ("#2f5596", "#4a88bd", "#83bdd8", "#d2edf0")
WARM = ("#fdf8e1", "#f8d581", "#ee9445", "#c4472f", "#65173d")
COOL = ("#dcedc4", "#84c7b0", "#3b93b5", "#2c5398", "#251f5c")
LOW_HIGH = ("#1d4f9c", "#6ba6d6", "#e4e2dc", "#e9905f", "#ad2024")


def round_step(least: float) -> float:
    """The smallest of 1, 2 or 5 times a power of ten that is at least `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least * (1 - 1e-9))


def ticks(low: float, high: float, most: float) -> list[tuple[float, str]]:
    """About `most` round values from `low` to `high`, or fewer, with their labels."""
    step = round_step((high - low) / max(most, 1))
    decimals = max(0, -math.floor(math.log10(step) + 1e-9))
    values = (step * count for count in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1))
    return [(value, f"{value:.{decimals}f}" if decimals < 7 else f"{value:.9g}") for value in values]


@dataclass(frozen=True)
class Ramp:
    """Colours for the values from `low` to `high`; those beyond get the colour of the end."""

    colours: tuple[str, ...]
    low: float
    high: float

    @classmethod
    def over(cls, colours: tuple[str, ...], low: float, high: float) -> Ramp:
        """A ramp that has some width even if all values are the same."""
        return cls(colours, float(low), float(high) if high - low > 1e-9 * max(1, abs(low)) else float(low) + 1)

    def rgba(self, values: np.ndarray) -> np.ndarray:
        """uint8 colours, on a new last axis; clear for NaN."""
        stops = np.array([list(bytes.fromhex(colour[1:])) for colour in self.colours])
        places = np.linspace(self.low, self.high, len(stops))
        channels = [np.interp(np.nan_to_num(values), places, channel) for channel in stops.T]
        return np.stack([*channels, 255 * np.isfinite(values)], axis=-1).round().astype(np.uint8)

    def colour(self, value: float) -> str:
        return "#" + self.rgba(np.array(value))[:3].tobytes().hex()

    def legend(self, title: str, x: float, y: float, width: float) -> Markup:
        """A bar with its top left corner at (x, y), the title above it and values below."""
        bar = png_uri(self.rgba(np.linspace(self.low, self.high, 128)[None]))
        items = [
            tag("text", title, x=x, y=y - 5),
            tag("image", href=bar, x=x, y=y, width=width, height=9, preserveAspectRatio="none"),
        ]
        for value, label in ticks(self.low, self.high, width / 44):
            at = x + width * (value - self.low) / (self.high - self.low)
            items.append(tag("path", d=f"M{at:.1f} {y + 9:.1f}v3", class_="axis"))
            items.append(tag("text", label, x=at, y=y + 23, text_anchor="middle"))
        return join(items)
