"""The outputs of the command and the Python functions, staged so that they appear whole or not at all."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...core.options import OUTPUTS, flag_of
from ...core.runtime.errors import OptionError
from ...core.runtime.staging import Staging, require_distinct, require_usable
from ..files import as_path, source_files


@contextmanager
def staged(
    outputs: Mapping[str, Any], *, inputs: Iterable[Any] = (), overwrite: bool = False
) -> Iterator[dict[str, Path]]:
    """Check the outputs' paths, yield a temporary path for each, and put them all in place if the block succeeds.

    Parameters
    ----------
    outputs
        Destinations by key, such as ``{"report": "out.html"}``; None stands for one that is not wanted, and gets
        no temporary path. The first is put in place last, so its presence shows that the others are there too.
    inputs
        Everything that the job reads. Data in memory and None are ignored.
    """
    labels = {key: flag_of(key) if key in OUTPUTS else key for key in outputs}
    destinations = {key: _as_destination(labels[key], value) for key, value in outputs.items() if value is not None}
    read = [file for source in inputs for file in _files_of(source)]
    require_distinct({labels[key]: path for key, path in destinations.items()}, read)
    for key, path in destinations.items():
        # Programs go by a file's name, so a name that promises another format is refused.
        require_usable(labels[key], path, OUTPUTS[key].file_format if key in OUTPUTS else None, overwrite)
    with Staging(overwrite) as staging:
        yield {key: staging.add(path, f"new{path.suffix.lower()}") for key, path in destinations.items()}
        staging.commit()


def _as_destination(flag: str, value: Any) -> Path:
    path = as_path(value)
    if path is None or not path.name or "\0" in str(path):
        raise OptionError(f"{flag} must be the path of a file, not {value!r}.")
    # A link is written through, as any other program would.
    return Path(os.path.realpath(path)) if os.path.islink(path) else path  # noqa: PTH114 - never raises


def _files_of(source: Any) -> list[Path]:
    try:
        return source_files(source)
    except (OSError, ValueError):  # the reader says what is wrong with it
        return []
