"""The text that ends a run: a few lines on a DEM, or the table of a batch."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..api.batch.outcome import BatchResult, Outcome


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
