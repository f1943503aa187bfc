"""Notices: the warnings and remarks that a job gives about the data, with the places that they concern."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from .messages import join

if TYPE_CHECKING:
    import numpy as np

#: The number of places that a notice's text lists. The rest are counted, and listed in the report and the JSON.
PLACES_IN_TEXT = 5
#: The number of places that a notice lists in the summary, so that a bad file cannot make that grow without bound.
PLACES_IN_SUMMARY = 200
#: The most places that a check of the data keeps for the layer of warnings. It only guards the memory.
MAX_PLACES = 1_000_000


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
        return f"{self.label} at ({self.x:.10g}, {self.y:.10g})" + (": " + self.detail if self.detail else "")


class PlaceArray(Sequence[Place]):
    """Places that are kept as arrays, since a table may have millions of rows without a height.

    Place ``i`` lies at ``xy[i]``, and its label is `prefix` followed by ``ids[i]``.
    """

    def __init__(self, prefix: str, ids: np.ndarray, xy: np.ndarray) -> None:
        self.prefix, self.ids, self.xy = prefix, ids, xy

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return tuple(self[at] for at in range(len(self))[index])
        return Place(f"{self.prefix} {self.ids[index]}", *self.xy[index].tolist())


@dataclass(frozen=True)
class Notice:
    """A warning, or with ``warning=False`` a remark on a choice that was made for the user.

    `code` is a stable word for scripts, such as "skipped" or "blunder". `message` is a `Message` if it names an option.
    `count` is how many things the notice is about, which may be more than it has `places` for.
    """

    code: str
    message: str
    places: Sequence[Place] = ()
    count: int = 0
    warning: bool = True

    def abridged(self) -> Notice:
        """Return the notice with only the places that a summary lists."""
        return replace(self, places=self.places[:PLACES_IN_SUMMARY], count=max(self.count, len(self.places)))

    def __str__(self) -> str:
        lines = [self.message, *("  " + str(place) for place in self.places[:PLACES_IN_TEXT])]
        more = max(self.count, len(self.places)) - min(len(self.places), PLACES_IN_TEXT)
        if self.places and more > 0:
            lines.append(f"  and {more} more")
        return join("\n", lines)


@dataclass(frozen=True)
class Caveat:
    """A notice from reading that waits for the grid: it is given only if the cells are smaller than `cell`."""

    notice: Notice
    cell: float = float("inf")


def due_notices(caveats: Iterable[Caveat], cell: float) -> list[Notice]:
    """Return the notices of the `caveats` that apply to a DEM with cells of this size, each once."""
    return list({caveat.notice.message: caveat.notice for caveat in caveats if cell < caveat.cell}.values())


def warning_columns(notices: Iterable[Notice], word: Callable[[str], str] = str) -> dict[str, np.ndarray]:
    """Return every place that a warning names, as the columns "x", "y", "code", "message", "source" and "detail".

    `word` turns a notice's message into the front end's own terms.
    """
    import numpy as np

    def text(value: str) -> str:
        return value.encode(errors="replace").decode()  # A file's name need not be text, and a layer's fields must be.

    rows = []
    for notice in notices:
        message = text(word(notice.message))
        for place in notice.places if notice.warning else ():
            rows.append((place.x, place.y, notice.code, message, text(place.label), text(word(place.detail))))
    kinds = {"x": float, "y": float, "code": object, "message": object, "source": object, "detail": object}
    return {name: np.array([row[at] for row in rows], kind) for at, (name, kind) in enumerate(kinds.items())}
