"""rbfpu validate."""

from __future__ import annotations

import argparse
import sys
import textwrap

from ..core.options.validation import DEM_ONLY, CheckpointOptions, ValidationOptions
from .arguments import add_group, add_inputs, add_options, inputs, keywords
from .console import Console, printable

#: Columns that the result's sentences are wrapped to.
WIDTH = 79


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "validate",
        help="say how good the DEM is",
        usage="%(prog)s [INPUT...] [--input PATH KEY=VALUE...] [--dem RASTER] [--checkpoints FILE] [options]",
        description="Measure the errors of the DEM that rbfpu dem makes from the same inputs and options: "
        "at checkpoints, or at data that is held out of it. With --dem, test an existing DEM at checkpoints.",
        epilog="Example: rbfpu validate contours.shp --checkpoints gnss.csv --compare --report report.html",
    )
    add_inputs(parser)
    add_group(parser, "test", ValidationOptions)
    add_group(parser, "checkpoints", CheckpointOptions)
    add_options(parser, without=DEM_ONLY)


def run(arguments: argparse.Namespace) -> int:
    from ..api.validation_job import Request, run_validation
    from ..core.ingest.roles import describe_roles

    request = Request.from_keywords(**keywords(arguments))
    with Console(arguments) as console:
        sources = inputs(arguments) if arguments.dem is None else [*arguments.inputs, *arguments.input]
        result, summary = run_validation(sources, request, console.feedback, console.notices)
        if console.wants_json:
            console.finish(summary, "")
            return 0
    for text in describe_roles(summary["roles"]):
        console.say(f"input: {text}")
    # The figures are this command's product, so they go to standard output, even with --quiet.
    lines = (line if line.startswith(" ") else textwrap.fill(line, WIDTH) for line in str(result).split("\n"))
    encoding = sys.stdout.encoding or "utf-8"
    print(printable("\n".join(lines)).encode(encoding, "replace").decode(encoding), flush=True)
    for path in summary["outputs"].values():
        console.say(f"Wrote {path}")
    return 0
