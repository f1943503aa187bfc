"""What a check of the data found to be suspicious."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..runtime.messages import join
from ..runtime.notices import Notice, Place


@dataclass(frozen=True)
class Finding:
    """The suspicious features that one check found.

    Attributes
    ----------
    code
        A stable word for scripts, which becomes the code of the notice.
    message
        What is wrong, in sentences for the user.
    places
        Where the first of them are.
    count
        How many there are in all.
    origins
        The numbers, as `ingest.dataset.Origins` assigns them, of the features that the option ``drop_blunders``
        removes. It is empty if the check cannot tell which feature is at fault.
    """

    code: str
    message: str
    places: tuple[Place, ...]
    count: int
    origins: np.ndarray = field(default_factory=lambda: np.empty(0, int))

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


def counted(count: int, one: str, many: str) -> str:
    """Return a count with the singular or the plural wording, such as "1 point" or "2,500 points"."""
    return f"{count:,} {one if count == 1 else many}"
