"""The subcommands: each one's own arguments, and running it. The work is imported late, so the help needs no NumPy."""

from __future__ import annotations

import argparse
import sys
import textwrap
from collections import Counter
from typing import TYPE_CHECKING, Any

from .arguments import add_inputs, add_options, inputs, options
from .console import Console, printable

if TYPE_CHECKING:
    from ..api.batch.outcome import BatchResult, Outcome


#: Columns that a validation's sentences are wrapped to.
WIDTH = 79


def add_dem(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "dem",
        help="make one DEM from contours and points",
        usage="%(prog)s [INPUT...] [--input PATH KEY=VALUE...] -o OUT.tif [options]",
        description="Make one GeoTIFF DEM from all the inputs together.",
        epilog="Example: rbfpu dem contours.shp spot_heights.csv -o dem.tif --z-field ELEV --resolution 2",
    )
    add_inputs(parser)
    parser.add_argument("-o", "--output", required=True, metavar="OUT.tif", help="the DEM to write")
    add_options(parser, "dem")
    parser.set_defaults(run=run_dem)


def run_dem(arguments: argparse.Namespace) -> int:
    chosen = options(arguments)
    from ..api import host, run

    with Console(arguments) as console:
        job = host.job_of("dem", inputs(arguments), chosen)
        summary = run.run_dem(job, arguments.output, console.feedback, console.notices).summary
        console.finish(summary, describe_dem(summary))
    return 0


def add_fill(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "fill",
        help="fill the voids of an existing DEM",
        usage="%(prog)s RASTER [INPUT...] -o OUT.tif [options]",
        description="Fill the voids of a DEM, on its own grid. Its other cells keep their exact values, unless "
        "--drainage is given. The flags for inputs describe those that guide the fill; --nodata is for RASTER too.",
        epilog="Example: rbfpu fill lidar.tif -o ground.tif --replace buildings.gpkg --uncertainty sigma.tif",
    )
    parser.add_argument("raster", nargs="?", metavar="RASTER", help="the DEM, as any raster that GDAL reads")
    add_inputs(parser, "contours, points or breaklines that guide the fill")
    parser.add_argument("-o", "--output", required=True, metavar="OUT.tif", help="the filled DEM to write")
    add_options(parser, "fill")
    parser.set_defaults(run=run_fill)


def run_fill(arguments: argparse.Namespace) -> int:
    chosen = options(arguments)
    from ..api import host, run

    with Console(arguments) as console:
        guides = inputs(arguments) if arguments.inputs or arguments.input else []
        job = host.job_of("fill", guides, chosen, raster=arguments.raster)
        summary = run.run_dem(job, arguments.output, console.feedback, console.notices).summary
        console.finish(summary, describe_fill(summary))
    return 0


def add_validate(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "validate",
        help="say how good the DEM is",
        usage="%(prog)s [INPUT...] [--input PATH KEY=VALUE...] [--dem RASTER] [--checkpoints FILE] [options]",
        description="Measure the errors of the DEM that rbfpu dem makes from the same inputs and options: "
        "at checkpoints, or at data that is held out of it. With --dem, test an existing DEM at checkpoints.",
        epilog="Example: rbfpu validate contours.shp --checkpoints gnss.csv --compare --report report.html",
    )
    add_inputs(parser)
    add_options(parser, "validate")
    parser.set_defaults(run=run_validate)


def run_validate(arguments: argparse.Namespace) -> int:
    chosen = options(arguments)
    from ..api import host, run
    from ..core.ingest.roles import describe_roles
    from ..core.validation.misses import describe_agreement

    with Console(arguments) as console:
        sources = inputs(arguments) if arguments.dem is None or arguments.inputs or arguments.input else []
        result, summary = run.run_validation(
            host.job_of("validate", sources, chosen), console.feedback, console.notices
        )
        if console.wants_json:
            console.finish(summary, "")
            return 0
    for text in (*describe_roles(summary["roles"]), *describe_agreement(summary.get("agreement", ()))):
        console.say(f"input: {text}")
    # The figures are this command's product, so they go to standard output, even with --quiet.
    lines = (line if line.startswith(" ") else textwrap.fill(line, WIDTH) for line in str(result).split("\n"))
    encoding = sys.stdout.encoding or "utf-8"
    print(printable("\n".join(lines)).encode(encoding, "replace").decode(encoding), flush=True)
    for path in summary["outputs"].values():
        console.say(f"Wrote {path}")
    return 0


def add_batch(subparsers: argparse._SubParsersAction) -> None:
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
    add_options(parser, "batch")
    parser.set_defaults(run=run_batch)


def run_batch(arguments: argparse.Namespace) -> int:
    chosen = options(arguments)
    from ..api.batch import run_batch

    with Console(arguments) as console:

        def show(outcome: Outcome) -> None:
            if outcome.error:
                console.write(f"error: {outcome.input}: {outcome.error}")

        sources, folder = inputs(arguments, keep_patterns=True), arguments.output_dir
        result = run_batch(sources, folder, arguments.seamless, chosen, console.feedback, console.notices, show)
        console.finish(result, describe_batch(result))
    return 1 if result.failed else 0


# The text that ends a run: a few lines on a DEM, or the table of a batch.


def describe_dem(summary: dict[str, Any]) -> str:
    from ..core.dem.water import describe_drainage
    from ..core.ingest.roles import describe_roles

    used = [f"{summary[kind]:,} {kind}" for kind in ("lines", "points", "triangles") if summary.get(kind)]
    filled = summary["cells_with_height"] / (summary["width"] * summary["height"])
    lines = {
        "grid": f"{summary['width']:,} x {summary['height']:,} cells of {summary['resolution']:g}, "
        f"{filled:.0%} with a height",
        "CRS": summary["crs_name"] or "none",
        "heights": f"{summary['z_min']:.6g} to {summary['z_max']:.6g}",
        "from": f"{' and '.join(used) or 'the inputs'}, by the method {summary['settings']['method']}",
        "inputs": "\n".join(describe_roles(summary["roles"])),
        "drainage": describe_drainage(summary),
    }
    if "base" in summary and summary["base"]["places"]:
        lines["base"] = (
            f"{summary['settings']['base']}, with the new data at an offset of {summary['base']['offset']:+.3f}"
        )
    return _tabulate(summary, lines)


def describe_fill(summary: dict[str, Any]) -> str:
    from ..core.dem.water import describe_drainage
    from ..core.ingest.roles import describe_roles

    empty = summary["width"] * summary["height"] - summary["cells_with_height"]
    lines = {
        "grid": f"{summary['width']:,} x {summary['height']:,} cells of {summary['resolution']:g}",
        "CRS": summary["crs_name"] or "none",
        "filled": f"{summary['cells_filled']:,} cells in {summary['voids']:,} void{'s' * (summary['voids'] != 1)}",
        "replaced": f"{summary['cells_replaced']:,} cells that had a height" if summary["cells_replaced"] else "",
        "still empty": f"{empty:,} cells" if empty else "",
        "heights": f"{summary['z_min']:.6g} to {summary['z_max']:.6g}",
        "guides": "\n".join(describe_roles(summary["roles"])),
        "drainage": describe_drainage(summary),
    }
    return _tabulate(summary, lines)


def _tabulate(summary: dict[str, Any], lines: dict[str, str]) -> str:
    """Return what is shown of a finished DEM: the `lines` that have a text, then its other outputs and its warnings."""
    from ..core.validation.misses import describe_agreement

    lines = {
        **lines,
        "agreement": "\n".join(describe_agreement(summary["agreement"])),
        **{name.replace("_", " "): path for name, path in summary["outputs"].items() if name != "dem"},
        "interval": f"{summary['interval']:g}" if "interval" in summary else "",
        "z-factor": f"{summary['z_factor']:.6g}" if "z_factor" in summary else "",
    }
    if warnings := sum(notice["warning"] for notice in summary["notices"]):
        lines["warnings"] = f"{warnings}, see above" + (f" and in {lines['warnings']}" if "warnings" in lines else "")
    width = max(map(len, lines))
    head = f"Wrote {summary['output']} in {summary['seconds']:.1f} s"
    indent = "\n" + " " * (width + 4)
    rows = (f"  {name:{width}}  " + text.replace("\n", indent) for name, text in lines.items() if text)
    return "\n".join([head, *rows])


def describe_batch(result: BatchResult) -> str:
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
