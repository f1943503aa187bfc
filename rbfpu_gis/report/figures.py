"""The report's maps and its histogram, each with its caption."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.dem.derivatives import hillshade
from ..core.dem.terrain import Terrain
from ..core.dem.water import SINK_CODE
from ..core.geometry.features import Features
from ..core.geometry.grid import Grid, Window
from ..core.runtime.feedback import Feedback
from ..core.runtime.notices import Notice
from ..core.validation.holdout.layout import without_strays
from ..core.validation.scores import Validation
from .frame import BELOW, COOL, LAND, LOW_HIGH, WARM, WATER, Frame, Ramp, round_step, ticks
from .markup import Markup, join, tag

#: Cells along the longer side of the pictures: about 130 to the inch on paper, and a megabyte or so each.
PREVIEW_SIDE = 900
#: Width and greatest height, in pixels, of a map across the page and of one across half of it.
FULL, HALF = (840, 640), (410, 400)
#: Input points, errors and patches that a map draws, at most; more would only hide each other.
MAX_POINTS, MAX_ERRORS, MAX_PATCHES = 15_000, 6_000, 1_200
#: Remaining sinks that the relief map draws, at most. They are the deepest.
MAX_SINKS = 3_000
#: Places of one warning that are marked on the map and listed.
MAX_MARKS = 25
#: Data that spans less than this share of the DEM gets the maps to itself.
SPECK = 0.3
#: The relief is shaded as if the steepest tenth of it were at least this steep, or flat ground would show nothing.
SHADED_SLOPE = 0.35

_LINE_COLOUR, _POINT_COLOUR = "#4a2c12", "#16202a"
_STREAM_COLOUR, _SINK_COLOUR = "#0b5fd0", "#8a1fb4"


@dataclass(frozen=True)
class Preview:
    """The DEM's heights and standard errors, on its own grid or a coarser one, of all of it or of the surveyed part."""

    grid: Grid
    z: np.ndarray
    sigma: np.ndarray
    is_whole: bool


def preview(terrain: Terrain, layers: Sequence[Features], feedback: Feedback) -> Preview:
    grid = part = _surveyed_part(terrain.grid, layers)
    if (longer := max(grid.cols, grid.rows)) > PREVIEW_SIDE:
        grid = Grid.within(grid.bounds, grid.cell * longer / PREVIEW_SIDE)
    z, sigma = np.full((2, grid.rows, grid.cols), np.nan, np.float32)
    if grid == terrain.grid:
        for tile in terrain.tiles(True, feedback):
            z[tile.window.slices] = tile.z
            sigma[tile.window.slices] = np.nan if tile.sigma is None else tile.sigma
    else:
        z.flat[:], sigma.flat[:] = terrain.heights(grid.cells_at(grid.whole).xy, True, feedback)
    return Preview(grid, z, sigma, part == terrain.grid)


def _surveyed_part(grid: Grid, layers: Sequence[Features]) -> Grid:
    """`grid`, or its cells around the data where strays or wide bounds would shrink that to a speck."""
    if not layers:
        return grid
    cells = grid.position(without_strays(np.concatenate([layer.xyz[:, :2] for layer in layers])))
    margin = 0.1 * np.ptp(cells, axis=0).max() + 1
    corners = np.clip([cells.min(axis=0) - margin, cells.max(axis=0) + margin], 0, (grid.cols, grid.rows)).astype(int)
    (col, row), (cols, rows) = corners[0].tolist(), (corners[1] - corners[0]).tolist()
    if min(cols, rows) < 1 or max(cols, rows) > SPECK * max(grid.cols, grid.rows):
        return grid
    return grid.part(Window(row, col, rows, cols))


def relief_map(view: Preview, layers: Sequence[Features], warnings: Sequence[Notice], unit: str) -> Markup:
    """Shaded relief with the inputs over it, and the places of the `warnings` by their numbers."""
    frame, known = Frame(view.grid.bounds, *FULL, unit), view.z[np.isfinite(view.z)]
    low, high = np.percentile(known, (0.5, 99.9)) if known.size else (0, 1)  # one blunder must not use up the colours
    ramp = Ramp.over(WATER if high <= -0.05 * low and low < 0 else LAND, low, high)
    rgba, stretch = ramp.rgba(view.z), _exaggeration(view)
    shade = hillshade(view.z * stretch, view.grid.cell)[..., None] / 255
    rgba[..., :3] = np.clip(rgba[..., :3] * (0.42 + 0.78 * shade), 0, 255)
    points = np.concatenate([np.empty((0, 3)), *(layer.xyz for layer in layers if layer.offsets is None)])
    shown = frame.sample(points, MAX_POINTS)
    diameter = float(np.clip(90 / math.sqrt(len(shown) + 1), 1.1, 3.5))
    with_lines = [layer for layer in layers if layer.offsets is not None]
    lines = frame.lines([layer for layer in with_lines if layer.role != "streams"], _LINE_COLOUR)
    streams = frame.lines([layer for layer in with_lines if layer.role == "streams"], _STREAM_COLOUR)
    pits = np.array(
        [(at.x, at.y) for notice in warnings if notice.code == SINK_CODE for at in notice.places[:MAX_SINKS]]
    )
    sinks = frame.dots(pits, 5, _SINK_COLOUR) if len(pits) else None
    marks = _marks(frame, warnings)
    drawings = (
        frame.image(view.grid, rgba),
        lines,
        streams,
        frame.dots(points[shown], diameter, _POINT_COLOUR),
        sinks,
        marks,
    )
    inputs = ["lines in brown"] if lines else []
    if len(shown):
        inputs.append("points in black" + (f" (a sample of {len(shown):,})" if len(shown) == MAX_POINTS else ""))
    caption = [
        "Lit from the north-west" + (f", with heights exaggerated {stretch:g} times." if stretch > 1 else "."),
        f" Input {' and '.join(inputs)}." if inputs else None,
        " Streams are blue." if streams else None,
        " Purple dots are the sinks that remain." if sinks else None,
        " Red numbers mark the places of the warnings." if marks else None,
        " Grid north is up.",
        None if view.is_whole else " The maps show only the part of the DEM that holds the bulk of the data.",
    ]
    return _figure(frame, "Shaded relief", caption, drawings, ramp, "Height")


def error_map(view: Preview, unit: str) -> Markup:
    known = view.sigma[np.isfinite(view.sigma)]
    if not known.size:
        return tag("p", "This DEM has no error map.")
    frame, ramp = Frame(view.grid.bounds, *HALF, unit), Ramp.over(WARM, 0, np.percentile(known, 99))
    caption = (
        "The standard error that the method expects of each cell: an estimate, not a measurement. "
        f"Median {_short(np.median(known))}, largest {_short(known.max())}."
    )
    drawings = [frame.image(view.grid, ramp.rgba(view.sigma))]
    return _figure(frame, "Error map", [caption], drawings, ramp, "Standard error")


def patch_map(terrain: Terrain, view: Preview, unit: str) -> Markup:
    """The patches as circles; if there are too many to tell apart, those of a part of the DEM."""
    grid, total = view.grid, terrain.summary.get("patches") or 0
    rows, cols = np.nonzero(np.isfinite(view.z))
    is_part = total > MAX_PATCHES and len(rows) > 0
    if is_part:
        middle = np.argmin(np.hypot(rows - np.median(rows), cols - np.median(cols)))
        x, y = (axis[index[middle]] for axis, index in zip(view.grid.axes(), (cols, rows), strict=True))
        half = view.grid.cell * math.sqrt(len(rows) * MAX_PATCHES / total / 2) / 2
        grid = Grid.within((x - half, y - half, x + half, y + half), half / 100)
    frame, table = Frame(grid.bounds, *HALF, unit), terrain.circles(grid.bounds)
    centres, radii = table[:, :2], table[:, 2]
    shown = frame.sample(centres, 2 * MAX_PATCHES)
    shown = shown[np.argsort(-radii[shown], kind="stable")]
    radii = radii[shown]
    ramp = Ramp.over(COOL[::-1][:-1], 0, np.percentile(radii, 98) if len(radii) else 1)
    circles = (
        tag("circle", cx=x, cy=y, r=radius * frame.scale, stroke=ramp.colour(radius))
        for (x, y), radius in zip(frame.pixels(centres[shown]).tolist(), radii.tolist(), strict=True)
    )
    caption = [
        "The surface is a blend of small fits, one in each circle. Large circles mean sparse data.",
        " Each is the largest that bloocv tries there." if terrain.summary["method"] == "bloocv" else None,
        f" Shown is a part of the DEM, with {len(shown):,} of its {total:,} patches." if is_part else None,
    ]
    legend = f"Radius ({unit})" if unit else "Radius"
    return _figure(frame, "Patches", caption, [tag("g", *circles, class_="patches")], ramp, legend)


def residual_map(view: Preview, validation: Validation, unit: str) -> Markup:
    frame, residuals = Frame(view.grid.bounds, *HALF, unit), validation.residuals
    xy, error = np.column_stack([residuals["x"], residuals["y"]]), residuals["error"]
    shown = frame.sample(xy, MAX_ERRORS)
    xy, error = xy[shown], error[shown]
    ramp, diameter = _error_ramp(validation), float(np.clip(130 / math.sqrt(len(shown) + 1), 2.2, 8))
    footprint = Ramp(("#ffffff", "#ffffff"), 0, 1).rgba(view.z)
    drawings = [frame.image(view.grid, footprint), frame.dots(xy[np.isnan(error)], diameter / 2, _POINT_COLOUR)]
    if len(shown) < 500:
        drawings.append(frame.dots(xy[np.isfinite(error)], diameter + 1.2, "#59636e"))
    classes = np.clip(np.round(8 * error / ramp.high), -8, 8)
    for step in sorted(range(-8, 9), key=abs):  # the large errors on top
        drawings.append(frame.dots(xy[classes == step], diameter, ramp.colour(step * ramp.high / 8)))
    caption = [
        "Red where the DEM is too high, blue where it is too low.",
        " Black points lie outside it." if np.isnan(error).any() else None,
        f" A sample of {len(shown):,} is shown." if len(shown) == MAX_ERRORS else None,
    ]
    return _figure(frame, "Where the errors are", caption, drawings, ramp, "DEM minus measured")


def histogram(validation: Validation, view: Preview) -> Markup:
    """The errors' histogram, as high as the map beside it."""
    error = validation.residuals["error"][np.isfinite(validation.residuals["error"])]
    reach = max(float(np.percentile(np.abs(error), 99.5 if len(error) > 200 else 100)), 1e-6)
    step = round_step(reach / np.clip(math.sqrt(len(error)), 5, 25))
    half = math.ceil(reach / step - 0.5)
    counts = np.bincount(np.clip(np.round(error / step), -half, half).astype(int) + half, minlength=2 * half + 1)
    left, width, height = 40, HALF[0] - 50, max(180, Frame(view.grid.bounds, *HALF, "").height)
    edge, top, ramp = (half + 0.5) * step, 1.06 * counts.max(), _error_ramp(validation)
    items = []
    for value, label in ticks(0, top, min(6, counts.max())):
        y = height * (1 - value / top)
        items.append(tag("path", d=f"M0 {y:.1f}h{width}", class_="rule"))
        items.append(tag("text", label, x=-5, y=y + 4, text_anchor="end"))
    for index, count in enumerate(counts.tolist()):
        bar = {"x": width * index / len(counts), "width": width / len(counts), "height": height * count / top}
        items.append(
            tag("rect", y=height - bar["height"], fill=ramp.colour((index - half) * step), class_="bin", **bar)
        )
    for value, label in ticks(-edge, edge, 8):
        x = width * (value + edge) / (2 * edge)
        items.append(tag("path", d=f"M{x:.1f} {height}v4", class_="axis"))
        items.append(tag("text", label, x=x, y=height + 16, text_anchor="middle"))
    items.append(tag("text", "DEM minus measured", x=width / 2, y=height + 36, text_anchor="middle"))
    body = tag("g", *items, transform=f"translate({left} 1)")
    svg = tag("svg", body, viewBox=f"0 0 {HALF[0]} {height + BELOW}", role="img", aria_label="Histogram of the errors")
    beyond = int((np.abs(error) > edge).sum())
    caption = f"The number of points in each step of {step:g}."
    caption += f" The outer bars include {beyond:,} beyond the axis." if beyond else ""
    return tag("figure", svg, tag("figcaption", tag("b", "Histogram of the errors. "), caption))


def _figure(
    frame: Frame, title: str, caption: Sequence[str | None], drawings: Sequence[Markup | None], ramp: Ramp, legend: str
) -> Markup:
    svg = frame.svg(title, *drawings, ramp=ramp, legend=legend)
    return tag("figure", svg, tag("figcaption", tag("b", f"{title}. "), *caption))


def _error_ramp(validation: Validation) -> Ramp:
    reach = max(1.25 * validation.p95, 1e-6)
    return Ramp(LOW_HIGH, -reach, reach)


def _exaggeration(view: Preview) -> float:
    rises = np.abs(np.concatenate([np.diff(view.z, axis=axis).ravel() for axis in (0, 1)]))
    rises = rises[np.isfinite(rises)]
    slope = float(np.percentile(rises, 90)) / view.grid.cell if rises.size else 0.0
    if slope > 10:  # heights and positions are not in one unit
        return 1 / slope
    return round_step(SHADED_SLOPE / slope / 1.5) if 1e-5 < slope < SHADED_SLOPE else 1.0


def _marks(frame: Frame, warnings: Sequence[Notice]) -> Markup:
    items = []
    for number, notice in enumerate(warnings, 1):
        xy = np.array([(place.x, place.y) for place in notice.places[:MAX_MARKS]]).reshape(-1, 2)
        for x, y in frame.pixels(xy[frame.shows(xy)]).tolist():
            label = tag("text", number, x=x + 7 if x < frame.width - 24 else x - 20, y=max(y - 5, 11.0))
            items.append(tag("g", tag("circle", cx=x, cy=y, r=6), label, class_="mark"))
    return join(items)


def _short(value: float) -> str:
    return np.format_float_positional(float(value), 3, fractional=False, trim="-") if value > 1e-9 else "0"
