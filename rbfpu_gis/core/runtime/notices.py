"""What a job has to tell the user about the data, and where."""

from __future__ import annotations

from dataclasses import dataclass

from .messages import join

#: Places spelled out in a message; the rest are counted, and listed in the report and the JSON summary.
PLACES_IN_TEXT = 5
#: Places kept per notice, so that a bad file cannot make a summary of any size.
MAX_PLACES = 200


@dataclass(frozen=True)
class Place:
    """A feature or row, such as "survey.csv row 12", and its position in the DEM's CRS."""

    label: str
    x: float
    y: float
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.label} at ({self.x:.10g}, {self.y:.10g})" + (f": {self.detail}" if self.detail else "")


@dataclass(frozen=True)
class Notice:
    """A warning, or with ``warning=False`` a remark on a choice that was made for the user.

    `code` is a stable word for scripts, such as "skipped" or "blunder"; `count` is how many things it is about.
    """

    code: str
    message: str
    places: tuple[Place, ...] = ()
    count: int = 0
    warning: bool = True

    def __str__(self) -> str:
        lines = [self.message, *(f"  {place}" for place in self.places[:PLACES_IN_TEXT])]
        more = max(self.count, len(self.places)) - min(len(self.places), PLACES_IN_TEXT)
        if self.places and more > 0:
            lines.append(f"  and {more} more")
        return join("\n", lines)
