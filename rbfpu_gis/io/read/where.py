"""--where for inputs that GDAL does not read, through SQLite."""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Iterable, Mapping
from contextlib import closing
from typing import Any

import numpy as np

from ...core.ingest.heights.source import listed
from ...core.runtime.errors import InputError
from ...core.runtime.messages import Message
from ...core.runtime.notices import Notice

#: A text in single quotes, a comment, or a name in double quotes, which is the group.
_QUOTED = re.compile(r"""'[^']*'|--.*|"((?:[^"]|"")*)\"""")


class WhereError(InputError):
    """The condition cannot be applied to a layer, which is a mistake unless it is meant for another."""


def unfiltered_notice(name: str) -> Notice:
    return Notice("where", Message("{name} lacks the fields of [[where]], and is used whole.", name=name))


def require_quoted_fields(where: str, fields: Iterable[str], name: str) -> None:
    """Raise `WhereError` if a name in double quotes is no field. SQLite would take it for a text."""
    fields = list(fields)
    known = {field.lower() for field in fields}
    for match in _QUOTED.finditer(where):
        if match[1] is not None and match[1].replace('""', '"').lower() not in known:
            raise WhereError(
                Message(
                    "[[where]] {where} does not apply to {name}, which has no field {field}. Its fields are: {fields}. "
                    "Text goes in single quotes, as in Layer = 'CONTOURS'.",
                    where=where,
                    name=name,
                    field=match[0],
                    fields=listed(fields),
                )
            )


def matching(where: str, fields: Mapping[str, Any], count: int, name: str) -> np.ndarray:
    """Mark the rows, of `count`, for which the SQL condition holds. `fields` has a column of values for each name."""
    require_quoted_fields(where, fields, name)
    # SQLite ignores letter case in names, and only the columns that are mentioned need copying.
    columns = {
        title.lower(): values for title, values in reversed(list(fields.items())) if title.lower() in where.lower()
    }
    names = ['"{}" NUMERIC'.format(title.replace('"', '""')) for title in columns]
    rows = zip(range(count), *map(_plain, columns.values()), strict=True)
    keep = np.zeros(count, dtype=bool)
    # The condition is the user's own SQL by design, and all it can reach is this copy in memory.
    query = f'SELECT "row index" FROM features WHERE ({where}\n)'  # nosec B608
    try:
        with closing(sqlite3.connect(":memory:")) as database:
            database.execute("CREATE TABLE features ({})".format(", ".join(['"row index"', *names])))
            database.executemany(f"INSERT INTO features VALUES (?{', ?' * len(names)})", rows)  # nosec B608
            keep[[row for (row,) in database.execute(query)]] = True
    except (sqlite3.Error, sqlite3.Warning, OverflowError) as error:
        raise WhereError(
            Message(
                "[[where]] {where} does not apply to {name}: {error}. Its fields are: {fields}.",
                where=where,
                name=name,
                error=error,
                fields=listed(fields),
            )
        ) from None
    return keep


def _plain(values: Any) -> list[Any]:
    values = values.tolist() if isinstance(values, np.ndarray) else values
    return [value if value is None or isinstance(value, (str, int, float)) else str(value) for value in values]
