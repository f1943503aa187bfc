"""rbfpu fill."""

from __future__ import annotations

import argparse
from dataclasses import fields
from typing import Any

from ..core.options import DECLARED, GridOptions, OutputOptions, ReadOptions, RunOptions, TerrainOptions
from ..core.options.fill import SHARED_WITH_FILL, FillOptions
from .arguments import add_group, add_inputs, add_switches, inputs, keywords
from .console import Console
from .dem import tabulate


def add_parser(subparsers: argparse._SubParsersAction) -> None:
    parser = subparsers.add_parser(
        "fill",
        help="fill the voids of an existing DEM",
        usage="%(prog)s RASTER [INPUT...] -o OUT.tif [options]",
        description="Fill the voids of a DEM. Its other cells keep their exact values, and its grid and CRS stay.",
        epilog="Example: rbfpu fill lidar.tif -o ground.tif --replace buildings.gpkg --uncertainty sigma.tif",
    )
    parser.add_argument("raster", metavar="RASTER", help="the DEM, as any raster of one band that GDAL reads")
    add_inputs(parser, "contours, points or breaklines that guide the fill")
    parser.add_argument("-o", "--output", required=True, metavar="OUT.tif", help="the filled DEM to write")
    others = DECLARED.keys() - {*SHARED_WITH_FILL, *(item.name for item in fields(ReadOptions))}
    add_group(parser, "voids", FillOptions)
    add_group(
        parser, "guiding inputs (--nodata is for RASTER too)", ReadOptions, TerrainOptions, GridOptions, without=others
    )
    add_group(parser, "output", OutputOptions, without=others)
    add_switches(add_group(parser, "run", RunOptions, without=others))


def run(arguments: argparse.Namespace) -> int:
    from ..api.fill import Request, run_fill

    request = Request.from_keywords(**keywords(arguments))
    guides = inputs(arguments) if arguments.inputs or arguments.input else []
    with Console(arguments) as console:
        dem = run_fill(arguments.raster, guides, arguments.output, request, console.feedback, console.notices)
        console.finish(dem.summary, _describe(dem.summary))
    return 0


def _describe(summary: dict[str, Any]) -> str:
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
    }
    return tabulate(summary, lines)
