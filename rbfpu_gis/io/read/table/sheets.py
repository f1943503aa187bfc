"""Workbooks. A sheet is converted to tab-separated lines, and then read like any other table."""

from __future__ import annotations

import warnings
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from ....core.ingest.heights import NoHeights
from ....core.ingest.heights.source import listed
from ....core.options.inputs import InputOptions
from ....core.runtime.errors import InputError, RbfpuError
from ....core.runtime.feedback import Feedback
from ....core.runtime.messages import Message, message_of
from ....core.runtime.notices import Notice
from ..source_layer import SourceLayer, wanted_titles
from .points import read_points
from .roles import names_a_position
from .text import crs_beside

#: Rows converted at a time. Cancellation is checked between blocks.
BLOCK_ROWS = 10_000
#: The exceptions that openpyxl raises on a damaged file. XML parsers raise subclasses of SyntaxError.
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, IndexError, SyntaxError, TypeError, ValueError)


def read_workbook(path: Path, name: str, options: InputOptions, feedback: Feedback) -> list[SourceLayer]:
    """Read the sheets that --layer names, or else every visible sheet that holds points."""
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and other things that are not read
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            layers = _read_sheets(workbook.worksheets, name, options, feedback)
    except RbfpuError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{name} is cut short, damaged or has a password ({error}). Save it again as .xlsx.") from None
    crs = crs_beside(path, name, options)
    return [replace(layer, crs=crs) for layer in layers]


def _read_sheets(sheets: list[Any], name: str, options: InputOptions, feedback: Feedback) -> list[SourceLayer]:
    titles = wanted_titles([sheet.title for sheet in sheets], options.layer, name)
    chosen = [sheet for sheet in sheets if sheet.title in titles and (options.layer or sheet.sheet_state == "visible")]
    named: list[SourceLayer] = []
    unnamed: list[SourceLayer] = []
    errors = {}
    for sheet in chosen:
        sheet.reset_dimensions()  # some programs write a wrong size, at which openpyxl would stop
        label = name if len(chosen) == 1 else f"{name} ({sheet.title})"
        try:
            layer, layout = read_points(label, _blocks(sheet.iter_rows(values_only=True), feedback), options, "\t")
        except NoHeights as error:
            if options.layer:
                raise
            errors[sheet.title] = error
        except InputError as error:
            raise type(error)(
                message_of(error) + (Message(" [[layer]] picks a sheet.") if len(chosen) > 1 else "")
            ) from None
        else:
            is_sure = options.layer or names_a_position(list(layout.header))
            (named if is_sure else unnamed).append(replace(layer, titles=(sheet.title,)))
    layers = named or unnamed
    if not layers:
        raise next(
            iter(errors.values()),
            NoHeights(Message("{name} has no visible sheet. Name one with [[layer]].", name=name)),
        )
    unread = [sheet.title for sheet in sheets if not any(sheet.title in layer.titles for layer in layers)]
    if unread and not options.layer:
        message = Message(
            "{name}: the sheets {unread} are not used. Give [[layer]] to choose.", name=name, unread=listed(unread)
        )
        notice = Notice("layers", message, warning=bool(named and unnamed))
        layers[0] = replace(layers[0], notices=(*layers[0].notices, notice))
    return layers


def _blocks(rows: Iterable[tuple[Any, ...]], feedback: Feedback) -> Iterator[str]:
    rows = iter(rows)
    while block := list(islice(rows, BLOCK_ROWS)):
        feedback.check()
        yield "\n".join("\t".join(map(_as_text, row)) for row in block)


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.17e}"  # exact, and never mistaken for thousands as 1.234 might be
    return "" if value is None else " ".join(str(value).replace('"', "''").split())
