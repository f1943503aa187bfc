"""What the user is told about the reading of checkpoints. `reword` gives a message the checkpoints' own flags."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

from ..runtime.notices import Notice


def refusal(error: Exception, reword: Callable[[str], str]) -> str:
    return f"The checkpoints cannot be used. {reword(str(error))}"


def reading_notices(
    name: str, found: Iterable[Notice], reword: Callable[[str], str], alone_has_crs: bool
) -> list[Notice]:
    """What was `found` in reading the layer `name`. `alone_has_crs` says that it has a CRS and the inputs have none."""
    notices = [replace(item, message=f"Checkpoints: {reword(item.message)}") for item in found if item.code != "no_crs"]
    if alone_has_crs:
        message = (
            f"The checkpoints in {name} have a CRS and the inputs have none, so the inputs are taken to be in the "
            "same. Give --source-crs if they are not."
        )
        notices.append(Notice("assumed_crs", message))
    return notices
