"""Our RMSE beside each peer's on the scoreboard's cases, as a table and as the picture in docs/images.

RBFPU_SCOREBOARD=FOLDER python benchmarks/accuracy.py [--picture]

The folder holds the scoreboard: cases.py, which samples real DEMs, and the peers' figures in peers.json.
"""

from __future__ import annotations

import json
import os
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from rbfpu_gis import make_dem

IMAGES = Path(__file__).parent.parent / "docs" / "images"
PEERS = {
    "tin": "TIN",
    "scipy-rbf": "SciPy RBF",
    "global-tps": "Global spline",
    "gmt-t0": "GMT",
    "gmt-t35": "GMT, tension",
    "grass-rst": "GRASS",
    "saga-mba": "SAGA",
}


def ours(case: Any) -> tuple[np.ndarray, float]:
    """The DEM with default settings, and the share of true heights within 1.96 standard errors."""
    dem = make_dem(
        case.layer, z_field="elev", bounds=case.terrain.bounds, resolution=case.terrain.cell, uncertainty=True
    )
    held = np.abs(dem.array - case.terrain.z) <= 1.96 * dem.uncertainty
    return dem.array, float(held[case.scored].mean())


def draw_ratios(names: list[str], ratios: np.ndarray) -> None:
    from matplotlib import pyplot

    figure, axis = pyplot.subplots(figsize=(9, 4.6), layout="constrained")
    for title, column, marker in zip(PEERS.values(), ratios.T[1:], "sv^<>Dp", strict=True):
        axis.plot(np.minimum(column, 2), names, marker, fillstyle="none", label=title, clip_on=False)
    axis.plot(ratios[:, 0], names, "ko", markersize=9, label="rbfpu")
    axis.axvline(1, color="grey", linewidth=0.8)
    axis.set(xlim=(0.7, 2), xlabel="RMSE over the best peer's (2 or more at the right edge)")
    axis.invert_yaxis()
    axis.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(IMAGES / "accuracy.png", dpi=90)


def main() -> None:
    if "RBFPU_SCOREBOARD" not in os.environ:
        print("Skipped: RBFPU_SCOREBOARD does not name the scoreboard's folder.")
        return
    folder = Path(os.environ["RBFPU_SCOREBOARD"])
    sys.path.insert(0, str(folder))
    peers, cases = json.loads((folder / "peers.json").read_text()), import_module("cases").public_cases()
    print("| Case | rbfpu |", " | ".join(PEERS.values()), "| Ours over the best | Within 1.96 sigma |")
    ratios = []
    for case in cases:
        dem, coverage = ours(case)
        rmse = np.array([case.rmse(dem), *(peers[case.name][peer] for peer in PEERS)])
        ratios.append(rmse / rmse[1:].min())
        print(f"| {case.name} |", *(f"{value:#.3g} |" for value in rmse), f"{ratios[-1][0]:.2f} | {coverage:.0%} |")
    print("| Geometric mean, over the best |", *(f"{value:.3f} |" for value in np.exp(np.log(ratios).mean(axis=0))))
    if "--picture" in sys.argv:
        draw_ratios([case.name for case in cases], np.array(ratios))


if __name__ == "__main__":
    main()
