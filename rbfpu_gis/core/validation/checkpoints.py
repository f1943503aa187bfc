"""The errors and notices from reading checkpoints.

Checkpoints are read by the same code as the inputs, so its messages advise the inputs' options. The functions here
put the checkpoints' own options in their place. `own_keys` is the mapping between the two, for `Message.renamed`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

from ..runtime.messages import Message, message_of
from ..runtime.notices import Notice

#: The code of the notice that checkpoints were read without an option of the inputs. It keeps the inputs' keys.
OPTION_IGNORED = "checkpoint_reading"


def checkpoint_error_message(error: Exception, own_keys: Mapping[str, str]) -> Message:
    """Return the message for an `error` from reading the checkpoints."""
    return "The checkpoints cannot be used. " + message_of(error).renamed(own_keys)


def checkpoint_notices(
    name: str, found: Iterable[Notice], own_keys: Mapping[str, str], only_checkpoints_have_crs: bool
) -> list[Notice]:
    """Return the notices that were `found` in reading the layer `name`, reworded to be about checkpoints.

    A notice that the layer has no CRS is dropped. One is added if it has a CRS and the inputs have none.
    """
    notices = []
    for notice in found:
        if notice.code != "no_crs":
            message = message_of(notice.message).renamed({} if notice.code == OPTION_IGNORED else own_keys)
            notices.append(replace(notice, message="Checkpoints: " + message))
    if only_checkpoints_have_crs:
        message = Message(
            "The checkpoints in {name} have a CRS and the inputs have none, so the inputs are taken to be in the "
            "same. Give [[source_crs]] if they are not.",
            name=name,
        )
        notices.append(Notice("assumed_crs", message))
    return notices
