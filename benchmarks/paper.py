"""Repeats the experiments of the paper: its Table 1 and, if RBFPU_DATA is set, its glacier.

python benchmarks/paper.py
"""

from __future__ import annotations

import os
import time
from pathlib import Path

import numpy as np
from scipy.interpolate import LinearNDInterpolator, RBFInterpolator
from scipy.stats import qmc

from rbfpu_gis import RBFPU
from rbfpu_gis.core.dem.plan import plan_dem
from rbfpu_gis.core.geometry.features import Features
from rbfpu_gis.core.options import Options

#: For each number of points, the published RMSE and maximum error of bloocv, and then those of fixed.
#: From Cavoretto, De Rossi and Perracchione, arXiv:1610.07050.
TABLE_1 = {
    289: (1.03e-5, 2.36e-4, 3.64e-3, 5.66e-2),
    1089: (2.88e-6, 7.89e-5, 7.57e-4, 1.52e-2),
    4225: (3.84e-7, 1.39e-5, 3.88e-4, 1.01e-2),
    16641: (9.67e-8, 3.15e-6, 8.27e-4, 3.27e-2),
    66049: (2.68e-8, 6.80e-7, 1.08e-5, 1.09e-4),
}


def lattice(low: np.ndarray, high: np.ndarray, cols: int, rows: int) -> np.ndarray:
    """Return the points (rows * cols, 2) of a regular grid from the corner `low` to the corner `high`."""
    xs, ys = np.linspace(low[0], high[0], cols), np.linspace(low[1], high[1], rows)
    return np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)


def rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def product_errors(count: int, method: str) -> tuple[float, float]:
    """RMSE and maximum error for the product function on Halton points."""
    points, targets = qmc.Halton(2, scramble=False).random(count + 1)[1:], lattice(np.zeros(2), np.ones(2), 40, 40)
    values, truth = (16 * np.prod(places * (1 - places), axis=1) for places in (points, targets))
    errors = RBFPU(method, "imq", [(0, 1), (0, 1)]).fit(points, values).predict(targets) - truth
    return rms(errors), float(np.abs(errors).max())


def table_1() -> None:
    """Print our errors beside those of the paper's Table 1."""
    print("| N | bloocv RMSE | paper | bloocv max | paper | fixed RMSE | paper | fixed max | paper |")
    for count, published in TABLE_1.items():
        ours = (*product_errors(count, "bloocv"), *product_errors(count, "fixed"))
        print(f"| {count} |", *(f"{a:.2e} | {b:.2e} |" for a, b in zip(ours, published, strict=True)), flush=True)


def glacier_splits(rows: np.ndarray, method: str) -> None:
    """Print the RMSE over twenty random choices of 90 held-out points. `rows` (n, 3) are x, y and height."""
    errors = []
    for seed in range(20):
        held, kept = np.split(rows[np.random.default_rng(seed).permutation(len(rows))], [90])
        errors.append(rms(RBFPU(method).fit(kept[:, :2], kept[:, 2]).predict(held[:, :2]) - held[:, 2]))
    print(
        f"{method}, 90 points held out: median RMSE {np.median(errors):.2f} m, {min(errors):.2f} to {max(errors):.2f}"
    )


def glacier_levels(rows: np.ndarray) -> None:
    """Hold out every second contour level, and score the vertices that lie inside the hull of the others."""
    rank = np.unique(rows[:, 2], return_inverse=True)[1]
    for parity in (0, 1):
        kept, held = rows[rank % 2 == parity], rows[rank % 2 != parity]
        layers = [Features("glacier", kept, np.arange(len(kept)))]
        heights = {
            method: plan_dem(layers, Options.from_keywords(method=method)).heights(held[:, :2])[0]
            for method in ("auto", "bloocv")
        }
        heights["TIN"] = LinearNDInterpolator(kept[:, :2], kept[:, 2])(held[:, :2])
        scored = np.isfinite(sum(heights.values()))
        figures = ", ".join(f"{name} {rms((z - held[:, 2])[scored]):.2f} m" for name, z in heights.items())
        print(f"{('odd', 'even')[parity]} levels held out, RMSE: {figures}")


def glacier_speed(rows: np.ndarray) -> None:
    """Print the time that bloocv and SciPy each take to fit the glacier and fill a grid."""
    points, values = rows[:, :2], rows[:, 2]
    targets = lattice(points.min(axis=0), points.max(axis=0), 500, 600)
    start = time.perf_counter()
    RBFPU("bloocv").fit(points, values).predict(targets)
    middle = time.perf_counter()
    RBFInterpolator(points, values, neighbors=64)(targets)
    print(
        f"500 x 600 grid: bloocv {middle - start:.1f} s, SciPy with 64 neighbours {time.perf_counter() - middle:.1f} s"
    )


def main() -> None:
    table_1()
    if "RBFPU_DATA" not in os.environ:
        print("Glacier skipped: RBFPU_DATA does not name the folder of real data.")
        return
    rows = np.unique(np.loadtxt(Path(os.environ["RBFPU_DATA"], "glacier", "vol87.dat"), skiprows=1), axis=0)
    glacier_splits(rows, "bloocv")
    glacier_speed(rows)
    glacier_splits(rows, "auto")
    glacier_levels(rows)


if __name__ == "__main__":
    main()
