"""rbfpu dem."""

from __future__ import annotations

import argparse
from typing import Any

from ..core.options import Options
from .arguments import add_inputs, add_options, inputs, keywords
from .console import Console


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "dem",
        help="make one DEM from contours and points",
        usage="%(prog)s [INPUT...] [--input PATH KEY=VALUE...] -o OUT.tif [options]",
        description="Make one GeoTIFF DEM from all the inputs together.",
        epilog="Example: rbfpu dem contours.shp spot_heights.csv -o dem.tif --z-field ELEV --resolution 2",
    )
    add_inputs(parser)
    parser.add_argument("-o", "--output", required=True, metavar="OUT.tif", help="the DEM to write")
    add_options(parser)


def run(arguments: argparse.Namespace) -> int:
    options = Options.from_keywords(**keywords(arguments))
    from ..api.dem import run_dem

    with Console(arguments) as console:
        summary = run_dem(inputs(arguments), arguments.output, options, console.feedback, console.notices).summary
        console.finish(summary, _describe(summary))
    return 0


def _describe(summary: dict[str, Any]) -> str:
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
    return tabulate(summary, lines)


def tabulate(summary: dict[str, Any], lines: dict[str, str]) -> str:
    """Return what is shown of a finished DEM: the `lines` that have a text, then its other outputs and its warnings."""
    lines = {
        **lines,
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
