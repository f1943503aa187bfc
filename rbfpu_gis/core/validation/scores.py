"""The statistics of a DEM's errors at test points, and their presentation as text.

The error map is the raster of the standard errors, or sigmas, that the method predicts for its own heights.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np

from ..runtime.notices import Notice

#: Number of standard errors within which 95% of normally distributed errors lie.
SIGMAS_95 = 1.96
#: Error that is put down to rounding, as a fraction of the largest height. It never counts against the coverage.
ROUNDING_TOLERANCE = 1e-7

#: The label of each statistic that is in the unit of the heights, by its attribute in `Score`.
FIGURES = {
    "rmse": "RMSE",
    "mae": "Mean absolute error",
    "max_error": "Maximum error",
    "bias": "Bias",
    "p95": "95th percentile",
}


@dataclass(frozen=True)
class Score:
    """How far a DEM lies from measured heights, in their unit. An error is the DEM minus the measured height.

    Attributes
    ----------
    count
        The number of errors.
    rmse, mae, bias
        Their root mean square, mean absolute value and mean. A positive bias means that the DEM is too high.
    max_error, p95
        The largest absolute error, and the one that 95% stay within.
    coverage
        The share of errors within 1.96 standard errors of the error map, ideally 0.95; None without an error map.
    """

    count: int
    rmse: float
    mae: float
    max_error: float
    bias: float
    p95: float
    coverage: float | None

    def figure(self, name: str, like: Score | None = None) -> str:
        """Return the statistic `name` as text.

        It has as many decimals as show the RMSE to three significant digits. With `like`, that score's RMSE decides.
        """
        value = getattr(self, name)
        if name == "coverage":
            return "n/a" if value is None else f"{value:.1%}"
        rmse = (like or self).rmse
        decimals = min(6, max(0, 2 - math.floor(math.log10(rmse)))) if rmse > 0 else 2
        return f"{round(value, decimals) + 0.0:{'+' if name == 'bias' else ''}.{decimals}f}"


def score(z: np.ndarray, dem: np.ndarray, sigma: np.ndarray) -> Score:
    """Return the statistics of the heights `dem` against the measured `z`. `sigma` holds standard errors, or NaN."""
    error = dem - z
    size, known = np.abs(error), np.isfinite(sigma)
    covered = size[known] <= SIGMAS_95 * sigma[known] + ROUNDING_TOLERANCE * np.abs(z).max()
    return Score(
        count=len(z),
        rmse=float(np.sqrt(np.mean(error**2))),
        mae=float(size.mean()),
        max_error=float(size.max()),
        bias=float(error.mean()),
        p95=float(np.percentile(size, 95)),
        coverage=float(covered.mean()) if known.any() else None,
    )


@dataclass(frozen=True)
class Validation(Score):
    """How good a DEM is. ``print()`` it for a table.

    Attributes
    ----------
    count, rmse, mae, max_error, bias, p95, coverage
        The number of errors (DEM minus measured height), their root mean square, mean and largest absolute value,
        mean and 95th percentile, and the share that lay within 1.96 standard errors of the error map.
    outside
        Test points where the DEM has no height. They are in `residuals`, but not in the figures.
    area_rmse
        Where single points were held out, the RMSE with each error weighted by the area that is nearest to its
        point; otherwise None. For an uneven survey it is the better guide to the DEM as a whole.
    method
        The method that the figures are for.
    scheme
        "checkpoints", or what was held out: "levels", "lines", "blocks" or "points".
    description, reading
        What was done, and how to read the figures, in sentences.
    residuals : dict of (count + outside,) arrays
        ``x``, ``y``; ``source`` and ``source_id``, the layer and the feature or row; ``z`` as measured; ``dem``,
        ``error`` and ``sigma``, NaN outside the DEM; and after a comparison ``error_auto``, ``error_tin`` and so on.
    comparison
        With ``compare``, the figures of each method, on the points that all of them could predict.
    notices
        Warnings and remarks.
    crs
        The CRS of ``x`` and ``y``, if it is known.
    """

    outside: int
    area_rmse: float | None
    method: str
    scheme: str
    description: str
    reading: str = field(repr=False)
    residuals: dict[str, np.ndarray] = field(repr=False, compare=False)
    comparison: dict[str, Score] = field(repr=False)
    notices: tuple[Notice, ...] = field(repr=False)
    crs: Any = field(default=None, repr=False)

    @property
    def summary(self) -> dict[str, Any]:
        """The statistics and their description, as a dictionary that can be written as JSON."""
        names = ("method", "scheme", "description", "reading", *(item.name for item in fields(Score)))
        summary = {name: getattr(self, name) for name in (*names, "area_rmse", "outside")}
        if self.comparison:
            summary["comparison"] = {method: asdict(item) for method, item in self.comparison.items()}
        return summary

    def __str__(self) -> str:
        outside = f" ({self.outside:,} more lie outside the DEM)" if self.outside else ""
        rows = [("Method", self.method), ("Points tested", f"{self.count:,}{outside}")]
        rows += [(label, self.figure(name)) for name, label in FIGURES.items()]
        rows[-2] = (rows[-2][0], f"{rows[-2][1]} (DEM minus measured)")
        if self.area_rmse is not None:
            rows.insert(3, ("RMSE by area", self.figure("area_rmse")))
        if self.coverage is not None:
            rows.append(("Error map held", f"{self.figure('coverage')} (within 1.96 sigma; ideally 95%)"))
        blocks = [self.description, "\n".join(f"  {label:<21}{value}" for label, value in rows)]
        if self.comparison:
            table = [["Method", "RMSE", "MAE", "Maximum", "Bias", "95th", "Map held"]]
            table += comparison_rows(self)
            lines = ["  " + row[0].ljust(7) + "".join(f" {cell:>9}" for cell in row[1:]) for row in table]
            count = next(iter(self.comparison.values())).count
            blocks.append("\n".join([f"On the {count:,} points that every method could predict:", *lines]))
        return "\n\n".join([*blocks, self.reading])


def comparison_rows(result: Validation) -> list[list[str]]:
    """Return a row of text for each method that was compared: its name, its `FIGURES` and its coverage."""
    names = (*FIGURES, "coverage")
    return [[method, *(item.figure(name, result) for name in names)] for method, item in result.comparison.items()]
