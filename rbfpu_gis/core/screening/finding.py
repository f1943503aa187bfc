"""What a check of the data found to be suspicious."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ..runtime.messages import join
from ..runtime.notices import MAX_PLACES, Notice, Place


@dataclass(frozen=True)
class Finding:
    """The suspicious features that one check found.

    Attributes
    ----------
    code
        A stable word for scripts, which becomes the code of the notice.
    subject
        The words that follow the count at the start of the message, in the singular and in the plural.
    rest
        The remainder of the message, which says in sentences for the user what is wrong.
    places
        Where the first of them are.
    count
        How many there are in all.
    origins
        The numbers, as `ingest.origins.Origins` assigns them, of the features that the option ``drop_blunders``
        removes. It is empty if the check cannot tell which feature is at fault.
    """

    code: str
    subject: tuple[str, str]
    rest: str
    places: tuple[Place, ...]
    count: int
    origins: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @property
    def message(self) -> str:
        """What is wrong, as in "2,500 points are likely blunders."."""
        return f"{self.count:,} {self.subject[self.count != 1]}" + self.rest

    def notice(self, outcome: str) -> Notice:
        """Return the finding as a notice for the user.

        `outcome` is a sentence that says whether the features were kept or removed. It is added only if there are
        `origins` that could be removed.
        """
        return Notice(
            self.code,
            join(" ", [self.message, outcome]) if len(self.origins) else self.message,
            self.places,
            self.count,
        )


def combined(findings: Iterable[Finding]) -> list[Finding]:
    """Return the `findings` on several parts of a map as one of each kind."""
    by_code: dict[str, list[Finding]] = {}
    for finding in findings:
        by_code.setdefault(finding.code, []).append(finding)
    merged = []
    for alike in by_code.values():
        places = tuple(place for finding in alike for place in finding.places)
        merged.append(replace(alike[0], places=places[:MAX_PLACES], count=sum(finding.count for finding in alike)))
    return merged
