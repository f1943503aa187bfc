"""The sections of the page, their text, and their style."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import __version__
from ..core.crs.systems import unit_symbol
from ..core.dem.stored import StoredDem
from ..core.dem.terrain import Terrain
from ..core.dem.update import ExistingTerrain
from ..core.geometry.features import Features, LayerFacts
from ..core.options import DECLARED
from ..core.options.surface import METHODS
from ..core.runtime.feedback import SILENT, Feedback
from ..core.runtime.notices import Notice
from ..core.validation.scores import FIGURES, Validation, comparison_rows
from . import figures
from .markup import Markup, facts, join, table, tag

#: Up to this many errors are all listed, as a table of checkpoints should be; of more, only the largest.
ALL_ERRORS, LARGEST_ERRORS = 40, 10
#: Input layers, warnings and remarks that are listed, so that a thousand tiles do not make a thousand pages.
MAX_LISTED = 50

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
#: The end of a name such as "map.gpkg (contours)".
_LAYER_OF_FILE = re.compile(r" \([^()]*\)$")
_TESTED = {
    "checkpoints": "checkpoints",
    "levels": "points on held-out contours",
    "lines": "points on held-out lines",
    "blocks": "points in held-out blocks",
    "points": "held-out points",
}


@dataclass(frozen=True)
class Report:
    """What the page tells. `validation` is None if the data was too little to test; a notice then says so.

    `layers` are drawn on the map, and may be thinned: `inputs` then describes them in full. For an existing DEM they
    are the checkpoints or the guides. `crs` is the name of the DEM's CRS and that of its unit.
    """

    terrain: Terrain
    layers: Sequence[Features]
    crs: tuple[str, str] | None
    notices: Sequence[Notice]
    validation: Validation | None
    settings: Mapping[str, Any]
    command: str
    roles: Sequence[Mapping[str, Any]] = ()
    inputs: Sequence[LayerFacts] = ()
    agreement: Sequence[Mapping[str, Any]] = ()

    @property
    def stored(self) -> StoredDem | None:
        """The raster, if the page is about an existing DEM."""
        return self.terrain.dem if isinstance(self.terrain, ExistingTerrain) else None

    @property
    def title(self) -> str:
        if self.stored is not None:
            return self.stored.name
        names = list(dict.fromkeys(_LAYER_OF_FILE.sub("", layer.name) for layer in self.layers))
        return " and ".join(names) if len(names) < 3 else f"{names[0]} and {len(names) - 1:,} more inputs"


def render(report: Report, feedback: Feedback = SILENT) -> str:
    """The page's HTML."""
    view = figures.preview(report.terrain, report.layers, feedback)
    unit = "" if report.crs is None else unit_symbol(report.crs[1])
    warnings = [notice for notice in report.notices if notice.warning]
    method = None
    if report.stored is None:
        maps = figures.error_map(view, unit), figures.patch_map(report.terrain, view, unit)
        method = _section("Error map and patches", tag("div", *maps, class_="pair"))
    how = ", by radial basis function partition-of-unity interpolation" if method else ""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{report.title}: elevation model report"),
        tag("style", Markup(STYLE)),
    )
    body = tag(
        "body",
        _header(report, len(warnings)),
        figures.relief_map(view, report.layers, warnings[:MAX_LISTED], unit),
        _description(report, view, unit),
        _accuracy(report.validation, view, unit) if report.validation else None,
        method,
        _notices(warnings, [notice for notice in report.notices if not notice.warning], view.grid.cell),
        _inputs(report.inputs or [LayerFacts.of(layer) for layer in report.layers], report.roles),
        _agreement(report.agreement),
        _settings(report),
        tag("footer", f"Made with rbfpu-gis {__version__}{how}."),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def _section(title: str, *children: object, anchor: str | None = None) -> Markup:
    return join([Markup("\n"), tag("section", tag("h2", title), *children, id=anchor)])


def _header(report: Report, warnings: int) -> Markup:
    link = tag("a", f"{warnings or 'no'} warning{'s' * (warnings != 1)}", href="#warnings")
    items = [tag("h1", report.title), tag("p", f"Elevation model report · {datetime.date.today()} · ", link)]
    if result := report.validation:
        by_area = {} if result.area_rmse is None else {"area_rmse": "RMSE by area"}
        tiles = (
            tag("div", tag("span", label), tag("b", result.figure(name)))
            for name, label in {"rmse": "RMSE", **by_area, **FIGURES, "coverage": "Error map held"}.items()
            if getattr(result, name) is not None or report.stored is None
        )
        outside = f" ({result.outside:,} more lie outside the DEM)" if result.outside else ""
        note = f"At {result.count:,} {_TESTED[result.scheme]}{outside}."
        note += " Errors are the DEM minus the measured height, in its unit."
        items += [tag("div", *tiles, class_="tiles"), tag("p", note, class_="aside")]
    return tag("header", *items)


def _description(report: Report, view: figures.Preview, unit: str) -> Markup:
    grid, known = report.terrain.grid, view.z[np.isfinite(view.z) & view.is_whole]
    west, south, east, north = grid.bounds
    size, sides = grid, [grid.cell]
    if (stored := report.stored) is not None:
        # A DEM in degrees is shown on a local projection if there is other data to draw on it.
        size, sides = stored.cells, list(stored.cell_sides if stored.grid == grid else stored.cell_lengths())
    cell = " by ".join(dict.fromkeys(f"{side:.6g}" for side in sides))
    about = "" if view.grid == grid else "about "
    rows: list[tuple[str, object]] = [
        ("CRS", "none stated" if report.crs is None else report.crs[0]),
        ("Cells", f"{size.cols:,} by {size.rows:,}, of {cell} {unit}"),
        ("West to east", f"{west:.10g} to {east:.10g}"),
        ("South to north", f"{south:.10g} to {north:.10g}"),
        ("Heights", f"{about}{known.min():.5g} to {known.max():.5g}" if known.size else None),
        ("Cells with a height", f"{about}{known.size / view.z.size:.0%}" if view.is_whole else None),
    ]
    for name, value in report.terrain.summary.items():
        if isinstance(value, str | int | float) and (value != 0 or name.startswith("sinks_")) and name != "backend":
            text = f"{value:.4g}" if isinstance(value, float) else f"{value:,}" if type(value) is int else value
            rows.append((name.replace("_", " ").capitalize(), text))
    return _section("The model", facts(rows))


def _accuracy(result: Validation, view: figures.Preview, unit: str) -> Markup:
    held = None
    if result.coverage is not None:
        held = (
            f" The error map held at {result.figure('coverage')} of the points: there the error was within 1.96 "
            "standard errors. A true error map holds at about 95%."
        )
    pictures = tag("div", figures.histogram(result, view), figures.residual_map(view, result, unit), class_="pair")
    items = [tag("div", tag("p", result.description, " ", result.reading), tag("p", held), class_="together"), pictures]
    if result.comparison:
        rows = [[tag("b", name) if name == result.method else name, *rest] for name, *rest in comparison_rows(result)]
        count = next(iter(result.comparison.values())).count
        note = tag(
            "p", f"On the {count:,} points that every method could predict; tin is a linear TIN.", class_="aside"
        )
        methods = table(["Method", *FIGURES.values(), "Error map held"], rows, numbers=range(1, 7))
        items.append(tag("div", tag("h3", "Methods compared"), methods, note, class_="together"))
    return _section("Accuracy", *items, _error_table(result, view.grid.cell))


def _error_table(result: Validation, cell: float) -> Markup:
    columns, decimals = result.residuals, len(result.figure("rmse").partition(".")[2])
    order = np.argsort(-np.abs(columns["error"]), kind="stable")[: result.count]
    if result.count > ALL_ERRORS:
        # One for each feature, or a single wrong contour would fill the table.
        features = zip(columns["source"][order[::-1]], columns["source_id"][order[::-1]].tolist(), strict=True)
        worst = dict(zip(features, range(len(order) - 1, -1, -1), strict=True))
        order = order[sorted(worst.values())[:LARGEST_ERRORS]]
    rows = (
        [
            columns["source"][row],
            columns["source_id"][row],
            *(_coordinate(columns[name][row], cell) for name in "xy"),
            *(f"{columns[name][row]:.{decimals}f}" for name in ("z", "dem")),
            f"{columns['error'][row]:+.{decimals}f}",
        ]
        for row in order
    )
    title = "The features with the largest errors" if result.count > ALL_ERRORS else "Every error, the largest first"
    whole = "together" if len(order) <= LARGEST_ERRORS else None
    head = ["Layer", "Feature or row", "x", "y", "Measured", "DEM", "Error"]
    return tag("div", tag("h3", title), table(head, rows, numbers=range(1, 7)), class_=whole)


def _notices(warnings: Sequence[Notice], remarks: Sequence[Notice], cell: float) -> Markup:
    def item(notice: Notice) -> Markup:
        places = notice.places[: figures.MAX_MARKS]
        if not places:
            return tag("li", notice.message)
        rows = ([spot.label, _coordinate(spot.x, cell), _coordinate(spot.y, cell), spot.detail] for spot in places)
        more = _more(max(notice.count, len(notice.places)) - len(places))
        return tag("li", notice.message, table(["Place", "x", "y", ""], rows, numbers=(1, 2)), more)

    def listed(kind: str, notices: Sequence[Notice]) -> Markup:
        return join([tag(kind, *map(item, notices[:MAX_LISTED])), _more(len(notices) - MAX_LISTED)])

    return _section(
        "Warnings",
        listed("ol", warnings) if warnings else tag("p", "There were none."),
        join([tag("h3", "Remarks"), listed("ul", remarks)]) if remarks else None,
        anchor="warnings",
    )


def _inputs(layers: Sequence[LayerFacts], roles: Sequence[Mapping[str, Any]]) -> Markup | None:
    def height(value: float) -> str:
        return "" if math.isnan(value) else f"{value + 0.0:.6g}"

    if not layers:
        return None
    rows = (
        [
            layer.name,
            "points" if layer.is_points else "lines",
            f"{layer.features:,}",
            "" if layer.is_points else f"{layer.vertices:,}",
            height(layer.lowest),
            height(layer.highest),
        ]
        for layer in layers[:MAX_LISTED]
    )
    taken = (
        [entry["name"], entry["role"], "guessed" if entry["guessed"] else "declared", f"{entry['count']:,}"]
        for entry in roles[:MAX_LISTED]
    )
    return _section(
        "Inputs",
        table(["Layer", "Kind", "Features", "Vertices", "Lowest", "Highest"], rows, numbers=range(2, 6)),
        _more(len(layers) - MAX_LISTED),
        table(["Layer", "Taken for", "", "Count"], taken, numbers=(3,)) if roles else None,
        _more(len(roles) - MAX_LISTED),
    )


def _agreement(entries: Sequence[Mapping[str, Any]]) -> Markup | None:
    if not entries:
        return None
    rows = (
        [
            entry["name"],
            f"{entry['checked']:,}",
            f"{entry['used']:.0%}",
            *("" if entry[name] is None else f"{entry[name]:.3g}" for name in ("rms", "largest")),
        ]
        for entry in entries[:MAX_LISTED]
    )
    note = "How far the DEM's cells lie from the data that they were made from. Between the data the errors are larger."
    return _section(
        "Agreement with the data",
        table(["Input", "Vertices checked", "Used", "RMS miss", "Largest miss"], rows, numbers=range(1, 5)),
        _more(len(entries) - MAX_LISTED),
        tag("p", note, class_="aside"),
    )


def _settings(report: Report) -> Markup:
    def text(value: Any) -> object:
        if isinstance(value, list | tuple):
            return ", ".join(str(text(item)) for item in value) or None
        if isinstance(value, bool):
            return "yes" if value else "no"
        return str(value).removesuffix(".0") if isinstance(value, float) else value

    # A line break after a flag's first hyphen would be miscopied from paper.
    words = (tag("span", word) if word.startswith("--") else word for word in re.split("( )", report.command))
    # The settings of a method that was not used would puzzle the reader.
    used = {report.settings.get("method"), *(report.validation.comparison if report.validation else ())}
    unused = {f"method {method}" for method in METHODS if method not in used}
    hidden = {key for key, option in DECLARED.items() if unused.intersection(option.metadata["needs"])}
    settings = {name: value for name, value in report.settings.items() if name not in hidden}
    return _section(
        "Settings",
        facts((name.replace("_", "-"), text(value)) for name, value in settings.items()),
        tag("div", tag("h3", "To reproduce this run"), tag("pre", *words), class_="together"),
    )


def _more(count: int) -> Markup | None:
    return tag("p", f"And {count:,} more.", class_="aside") if count > 0 else None


def _coordinate(value: float, cell: float) -> str:
    return f"{value:.{max(1, 1 - math.floor(math.log10(cell)))}f}"


# The report's style sheet.

STYLE = """
* { box-sizing: border-box; print-color-adjust: exact; -webkit-print-color-adjust: exact }
html { background: #fff; color: #1c242c; font: 14px/1.45 system-ui, "Segoe UI", Helvetica, Arial, sans-serif }
body { max-width: 888px; margin: 0 auto; padding: 32px 24px }
h1 { font-size: 1.8rem; line-height: 1.2; margin: 0 }
h2 { font-size: 1.2rem; margin: 1.8rem 0 .7rem; padding-bottom: .2rem; border-bottom: 1.5px solid #1c242c }
h3 { font-size: 1rem; margin: 1.2rem 0 .3rem }
h1, p, li, td, dd, pre { overflow-wrap: anywhere }
p { margin: .5rem 0 }
a { color: inherit }
header p, footer, figcaption, dt, th, .aside, .tiles span { color: #535e69 }
header p { margin: .2rem 0 1rem }
footer { margin-top: 2rem; font-size: .85rem }
.tiles { display: flex; flex-wrap: wrap; gap: 8px; margin: 1rem 0 .4rem }
.tiles div { flex: 1 1 auto; padding: .5rem .6rem; background: #f1f4f6; border-radius: 4px }
.tiles b { display: block; font-size: 1.35rem }
.tiles span, figcaption, .aside { font-size: .88rem }
.pair { display: grid; grid-template-columns: 1fr 1fr; gap: 20px }
figure { margin: 1rem 0; min-width: 0 }
figure > svg { display: block; width: 100%; overflow: visible }
figcaption b { color: #1c242c }
svg text { font-size: 11px; fill: #414b55 }
.ground { fill: #f1f4f6 }
.axis, .bar, .rule { fill: none; stroke: #8a949e }
.bar { stroke: #1c242c; stroke-width: 1.5 }
.rule { stroke: #dfe4e8 }
.bin { stroke: #59636e; stroke-width: .5 }
.cells { image-rendering: pixelated }
.ink { fill: none; stroke-linecap: round; stroke-linejoin: round; stroke-opacity: .85 }
.patches { fill: none; stroke-width: .6; stroke-opacity: .75 }
.mark circle { fill: none; stroke: #c4161c; stroke-width: 2 }
.mark text { fill: #c4161c; font-size: 13px; font-weight: 700; stroke: #fff; stroke-width: 3; paint-order: stroke }
table { width: 100%; border-collapse: collapse; margin: .4rem 0; font-size: .92rem }
th, td { padding: .2rem .5rem; text-align: left; vertical-align: top; border-bottom: 1px solid #dfe4e8 }
th { font-weight: 600 }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums }
dl { display: grid; grid-template-columns: 1fr 1fr; gap: 0 20px; margin: .4rem 0; font-size: .92rem }
dl div { display: grid; grid-template-columns: 9.5rem 1fr; padding: .2rem 0; border-bottom: 1px solid #dfe4e8 }
dd { margin: 0 }
ol, ul { padding-left: 1.6rem }
li { margin: .5rem 0; white-space: pre-line }
ol > li::marker { color: #c4161c; font-weight: 700 }
pre { white-space: pre-wrap; padding: .7rem; background: #f1f4f6; border-radius: 4px; font-size: .88rem }
pre span { display: inline-block }
@media screen and (max-width: 640px) { .pair, dl { grid-template-columns: 1fr } }
@page { margin: 15mm }
@media print {
  html { font-size: 11.5px }
  body { max-width: none; padding: 0 }
  a { text-decoration: none }
  h2, h3 { break-after: avoid }
  figure, .pair, .tiles, tr, dl, pre, .together { break-inside: avoid }
}
"""
