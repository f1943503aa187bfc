"""rbfpu batch."""

from __future__ import annotations

import argparse
from collections import Counter
from typing import TYPE_CHECKING

from ..core.options import Options
from .arguments import add_inputs, add_options, inputs, keywords
from .console import Console

if TYPE_CHECKING:
    from ..api.batch.outcome import BatchResult, Outcome

#: The outputs that take a path in `dem`. Here each is named after its input.
SWITCHES = (
    "uncertainty",
    "hillshade",
    "slope",
    "aspect",
    "curvature",
    "contour_lines",
    "patches",
    "residuals",
    "warnings",
    "report",
)


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "batch",
        help="make a DEM from each of many files",
        usage="%(prog)s [INPUT...] [--input PATH KEY=VALUE...] --output-dir DIR [options]",
        description="Make NAME.tif from each input, and the table batch.csv. A rerun skips what is up to date, unless "
        "--overwrite is given. Other outputs are named like NAME_hillshade.tif.",
        epilog="Example: rbfpu batch sheets --output-dir dems --seamless --resolution 2 --hillshade",
    )
    add_inputs(parser, 'a file, a folder, or a pattern: "maps/**/*.shp"')
    parser.add_argument("-o", "--output-dir", required=True, metavar="DIR", help="the folder to write to")
    parser.add_argument(
        "--seamless", action="store_true", help="the inputs are sheets of one map: join them, and write mosaic.vrt"
    )
    add_options(parser, switches=SWITCHES)


def run(arguments: argparse.Namespace) -> int:
    options = Options.from_keywords(**keywords(arguments))
    from ..api.batch import run_batch

    with Console(arguments) as console:

        def show(outcome: Outcome) -> None:
            if outcome.error:
                console.write(f"error: {outcome.input}: {outcome.error}")

        result = run_batch(
            inputs(arguments, keep_patterns=True),
            arguments.output_dir,
            arguments.seamless,
            options,
            console.feedback,
            console.notices,
            show,
        )
        console.finish(result, _table(result))
    return 1 if result.failed else 0


def _table(result: BatchResult) -> str:
    rows = [("input", "status", "output", "cells", "heights", "warnings"), *map(_row, result)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    counts = Counter(outcome.status for outcome in result)
    lines.append(f"{counts['done']} done, {counts['skipped']} skipped as up to date, {counts['failed']} failed.")
    lines.append(f"Wrote {result.table}" + (f" and {result.mosaic}" if result.mosaic else ""))
    return "\n".join(lines)


def _row(outcome: Outcome) -> tuple[str, ...]:
    if outcome.output is None:
        return str(outcome.input), outcome.status, "", "", "", ""
    cells, heights = f"{outcome.width} x {outcome.height}", f"{outcome.z_min:.6g} to {outcome.z_max:.6g}"
    return str(outcome.input), outcome.status, outcome.output.name, cells, heights, str(len(outcome.warnings) or "")
