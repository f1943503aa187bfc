"""Round numbers for axes, and colours for values."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .markup import Markup, join, png_uri, tag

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
