"""Notices: the warnings and remarks that a job gives about the data, with the places that they concern."""

from __future__ import annotations

from dataclasses import dataclass

from .messages import join

#: The number of places that a notice's text lists. The rest are counted, and listed in the report and the JSON.
PLACES_IN_TEXT = 5
#: The most places that a notice keeps, so that a bad file cannot make the summary grow without bound.
MAX_PLACES = 200


@dataclass(frozen=True)
class Place:
    """A feature or row that a notice points to.

    `label` names it, as in "survey.csv row 12". `x` and `y` are in the DEM's CRS. `detail` says what is wrong there.
    """

    label: str
    x: float
    y: float
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.label} at ({self.x:.10g}, {self.y:.10g})" + (f": {self.detail}" if self.detail else "")


@dataclass(frozen=True)
class Notice:
    """A warning, or with ``warning=False`` a remark on a choice that was made for the user.

    `code` is a stable word for scripts, such as "skipped" or "blunder". `message` is a `Message` if it names an option.
    `count` is how many things the notice is about, which may be more than it has `places` for.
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
