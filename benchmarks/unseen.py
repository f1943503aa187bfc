"""Score rbfpu against other tools on terrain that it was neither trained nor tuned on: the README's headline.

RBFPU_DATA names the folder of DEMs, which docs/accuracy.md lists.
"""

from __future__ import annotations

import argparse
import json
import warnings

import numpy as np
from accuracy import HERE, print_cases, print_header, print_row, score
from matplotlib import colors, pyplot
from scipy.stats import gmean
from scoreboard.cases import Case, contours, survey
from scoreboard.jobs import TERRAINS, usual_interval, window
from scoreboard.peers import measure, tin

from rbfpu_gis import DataWarning

PEER_FIGURES = HERE / "scoreboard" / "unseen_peers.json"
PICTURE = HERE.parent / "docs" / "images" / "unseen.jpg"
#: The case in the picture.
PICTURED = "contours-piru"


def unseen_cases() -> tuple[list[Case], list[Case]]:
    """Return the contours of each terrain, about eight cells apart, and an uneven survey of each."""
    ground = {name: window(file, block) for name, (file, block) in TERRAINS.items()}
    return (
        [Case(f"contours-{name}", each, contours(each, usual_interval(each))) for name, each in ground.items()],
        [Case(f"survey-{name}", each, survey(each, 5000, seed)) for seed, (name, each) in enumerate(ground.items())],
    )


def draw_picture(case: Case, ours: np.ndarray) -> None:
    """Draw hillshades of the middle of the truth, of a TIN and of our DEM."""
    dems = {"The real ground": case.terrain.z, "A TIN of its contours": tin(case), "rbfpu --refine yes": ours}
    figure, axes = pyplot.subplots(1, 3, figsize=(12, 4.3), layout="constrained")
    for axis, (title, z) in zip(axes, dems.items(), strict=True):
        rise, run = np.gradient(z[50:-50, 50:-50], -case.terrain.cell, case.terrain.cell)
        # One scale of grey for all three, where Matplotlib's own hillshade would stretch each.
        light = (
            np.dstack([-run, -rise, np.ones_like(run)])
            @ colors.LightSource().direction
            / np.hypot(1, np.hypot(rise, run))
        )
        axis.imshow(light, cmap="gray", vmin=0, vmax=1, interpolation="bicubic")
        axis.set_title(title if z is case.terrain.z else f"{title}: RMSE {case.rmse(z):.2f} m")
        axis.set_axis_off()
    figure.savefig(PICTURE, dpi=100, pil_kwargs={"quality": 88})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", action="store_true", help="redraw docs/images/unseen.jpg")
    parser.add_argument("--measure-peers", action="store_true", help="run the peers first, and store their RMSEs")
    args = parser.parse_args()
    mapped, surveyed = unseen_cases()
    if args.measure_peers:
        PEER_FIGURES.write_text(json.dumps({case.name: measure(case) for case in mapped + surveyed}, indent=1) + "\n")
    peers = json.loads(PEER_FIGURES.read_text())
    warnings.simplefilter("ignore", DataWarning)  # they would break up the tables
    refined, plain = ([score(case, refine=refine) for case in mapped] for refine in ("yes", "no"))
    for title, cases, scores in (
        ("Contours, with --refine yes", mapped, refined),
        ("Contours, with --refine no", mapped, plain),
        ("Surveys", surveyed, [score(case) for case in surveyed]),
    ):
        print(f"{title}\n")
        print_cases(cases, scores, peers)
        print()
    print_header("Case", "`--refine yes`", "`--refine no`", "Ratio")
    pairs = np.array([(after.rmse, before.rmse) for after, before in zip(refined, plain, strict=True)])
    for case, (after, before) in zip(mapped, pairs, strict=True):
        print_row(case.name, f"{after:#.3g}", f"{before:#.3g}", f"{after / before:.3f}")
    print_row("Geometric mean", "", "", f"{gmean(pairs[:, 0] / pairs[:, 1]):.3f}")
    if args.picture:
        index = [case.name for case in mapped].index(PICTURED)
        draw_picture(mapped[index], refined[index].dem)


if __name__ == "__main__":
    main()
