"""The result of one check."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..notices import Notice, Place


@dataclass(frozen=True)
class Finding:
    """`count` things that `message` describes, and the `origins` of the features that --drop-blunders leaves out."""

    code: str
    message: str
    places: tuple[Place, ...]
    count: int
    origins: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @property
    def notice(self) -> Notice:
        cure = " Kept; --drop-blunders leaves such data out." if len(self.origins) else ""
        return Notice(self.code, self.message + cure, self.places, self.count)

    def dropped(self) -> Finding:
        return replace(self, message=f"{self.message} Left out, as --drop-blunders asks.", origins=np.empty(0, int))


def counted(count: int, one: str, many: str) -> str:
    return f"{count:,} {one if count == 1 else many}"
