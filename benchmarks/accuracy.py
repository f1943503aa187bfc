"""Score rbfpu, with default settings, against other tools on real terrain. It prints the tables of docs/accuracy.md.

RBFPU_DATA names the folder of DEMs, which docs/accuracy.md lists.
"""

from __future__ import annotations

import argparse
import json
import tempfile
import warnings
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib import colors, pyplot
from scipy.stats import gmean
from scoreboard.cases import Case, all_cases
from scoreboard.jobs import Job, all_jobs
from scoreboard.peers import measure

from rbfpu_gis import DataWarning, Input, fill_dem, make_dem

HERE = Path(__file__).parent
PEER_FIGURES = HERE / "scoreboard" / "peers.json"
CHART = HERE.parent / "docs" / "images" / "accuracy.png"
#: Each general peer's key in peers.json, and its name in the table and the chart.
TITLES = {
    "tin": "TIN",
    "scipy-rbf": "SciPy RBF",
    "global-tps": "Global spline",
    "kriging": "Kriging",
    "gmt-t0": "GMT",
    "gmt-t35": "GMT, tension",
    "grass-rst": "GRASS",
    "saga-mba": "SAGA",
}

#: The RMSE of each peer on each case or job, as peers.json holds them.
PeerFigures = dict[str, dict[str, float]]


@dataclass(frozen=True)
class Score:
    """Our DEM of a case, its RMSE, and the share of true heights within 1.96 standard errors of it."""

    dem: np.ndarray
    rmse: float
    coverage: float


def score(case: Case, with_extra: bool = True, refine: str | None = None) -> Score:
    """Run rbfpu on a case. It gets a job's extra layer too, unless `with_extra` is false."""
    layers = [case.layer]
    if with_extra and isinstance(case, Job) and case.extra is not None:
        layers.append(Input(case.extra, role=case.extra_role))
    terrain = case.terrain
    if isinstance(case, Job) and case.kind == "voids":
        with tempfile.TemporaryDirectory() as folder:
            case.write_with_voids(Path(folder, "voids.tif"))
            dem = fill_dem(Path(folder, "voids.tif"), uncertainty=True)
    else:
        dem = make_dem(
            layers, z_field="elev", bounds=terrain.bounds, resolution=terrain.cell, uncertainty=True, refine=refine
        )
    covered = np.abs(dem.array - terrain.z) <= 1.96 * dem.uncertainty
    return Score(dem.array, case.rmse(dem.array), float(covered[case.scored].mean()))


def print_row(*cells: str) -> None:
    print("|", " | ".join(cells), "|", flush=True)


def print_header(*titles: str) -> None:
    print_row(*titles)
    print("|---|" + "--:|" * (len(titles) - 1))


def print_cases(cases: list[Case], scores: list[Score], peers: PeerFigures) -> np.ndarray:
    """Print the table of cases. Return each RMSE over the best peer's: a row for each case, with ours first."""
    print_header("Case", "rbfpu", *TITLES.values(), "Ours over the best", "Within 1.96 sigma")
    ratios = []
    for case, ours in zip(cases, scores, strict=True):
        rmse = np.array([ours.rmse, *(peers[case.name][peer] for peer in TITLES)])
        ratios.append(rmse / rmse[1:].min())
        print_row(case.name, *(f"{value:#.3g}" for value in rmse), f"{ratios[-1][0]:.2f}", f"{ours.coverage:.0%}")
    print_row("Geometric mean, over the best", *(f"{value:.3f}" for value in gmean(ratios)), "", "")
    return np.array(ratios)


def print_jobs(jobs: list[Job], scores: list[Score], peers: PeerFigures, refine: str | None) -> None:
    """Print the table of jobs, which also shows whether each job's extra layer helps."""
    print_header(
        "Job", "rbfpu", "Best peer", "Ours over the best", "Over ours without the extra layer", "Within 1.96 sigma"
    )
    ratios = defaultdict(list)
    for job, ours in zip(jobs, scores, strict=True):
        best, peer = min((rmse, name) for name, rmse in peers[job.name].items())
        ratios[job.kind].append(ours.rmse / best)
        gain = "" if job.extra is None else f"{ours.rmse / score(job, False, refine).rmse:.3f}"
        best_peer = f"{best:#.3g} ({TITLES.get(peer, peer)})"
        print_row(job.name, f"{ours.rmse:#.3g}", best_peer, f"{ours.rmse / best:.3f}", gain, f"{ours.coverage:.0%}")
    for kind, values in ratios.items():
        print_row(f"Geometric mean, {kind}", "", "", f"{gmean(values):.3f}", "", "")


def draw_hillshades(case: Case, ours: Score, folder: Path) -> None:
    """Draw the truth, our DEM and its error side by side. Seams and terraces show in a hillshade, not in an RMSE."""
    truth, cell = case.terrain.z, case.terrain.cell
    figure, axes = pyplot.subplots(1, 3, figsize=(18, 6), layout="constrained")
    for axis, z in zip(axes[:2], (truth, np.where(np.isnan(ours.dem), truth, ours.dem)), strict=True):
        axis.imshow(colors.LightSource().hillshade(z, dx=cell, dy=cell), cmap="gray")
    figure.colorbar(axes[2].imshow(ours.dem - truth, cmap="RdBu", norm=colors.CenteredNorm(halfrange=3 * ours.rmse)))
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{case.name}.png", dpi=80)
    pyplot.close(figure)


def draw_chart(names: list[str], ratios: np.ndarray) -> None:
    """Draw the ratios that `print_cases` returns, as the chart in docs/accuracy.md."""
    figure, axis = pyplot.subplots(figsize=(9, 4.6), layout="constrained")
    for title, column, marker in zip(TITLES.values(), ratios.T[1:], "sv^X<>Dp", strict=True):
        axis.plot(np.minimum(column, 2), names, marker, fillstyle="none", label=title, clip_on=False)
    axis.plot(ratios[:, 0], names, "ko", markersize=9, label="rbfpu")
    axis.axvline(1, color="grey", linewidth=0.8)
    axis.set(xlim=(0.7, 2), xlabel="RMSE over the best peer's (2 or more at the right edge)")
    axis.invert_yaxis()
    axis.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(CHART, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="score only the cases or jobs whose names contain one of these")
    parser.add_argument("--jobs", action="store_true", help="score the jobs of two layers instead of the cases")
    parser.add_argument("--refine", choices=("yes", "no"), help="whether to use the learned correction")
    parser.add_argument("--chart", action="store_true", help="redraw docs/images/accuracy.png")
    parser.add_argument("--hillshades", type=Path, metavar="FOLDER", help="draw each DEM beside the truth")
    parser.add_argument("--measure-peers", action="store_true", help="run the peers first, and update peers.json")
    args = parser.parse_args()
    if args.chart and (args.jobs or args.names):
        parser.error("--chart shows all the cases, so it takes neither names nor --jobs.")
    available = all_jobs() if args.jobs else all_cases()
    cases = [case for case in available if not args.names or any(part in case.name for part in args.names)]
    if not cases:
        parser.error(f"No name matches. Choose from: {', '.join(case.name for case in available)}.")

    peers = json.loads(PEER_FIGURES.read_text())
    if args.measure_peers:
        peers |= {case.name: measure(case) for case in cases}
        PEER_FIGURES.write_text(json.dumps(peers, indent=1) + "\n")
    warnings.simplefilter("ignore", DataWarning)  # they would break up the table
    scores = [score(case, refine=args.refine) for case in cases]
    if args.jobs:
        print_jobs(cases, scores, peers, args.refine)
    else:
        ratios = print_cases(cases, scores, peers)
        if args.chart:
            draw_chart([case.name for case in cases], ratios)
    if args.hillshades:
        for case, ours in zip(cases, scores, strict=True):
            draw_hillshades(case, ours, args.hillshades)


if __name__ == "__main__":
    main()
