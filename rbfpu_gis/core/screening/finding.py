"""The result of one check."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..runtime.notices import Notice, Place


@dataclass(frozen=True)
class Finding:
    """`count` things that `message` describes, and the `origins` of the features that --drop-blunders leaves out."""

    code: str
    message: str
    places: tuple[Place, ...]
    count: int
    origins: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    def notice(self, fate: str) -> Notice:
        """`fate` says what became of the features, and is added where any can be left out."""
        return Notice(
            self.code, self.message + " " + fate if len(self.origins) else self.message, self.places, self.count
        )


def counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"
