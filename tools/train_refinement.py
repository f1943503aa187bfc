"""Train the learned correction between contours, and write its weights into the package.

    python tools/train_refinement.py DEMS WORK

DEMS is a folder of GeoTIFFs, and WORK keeps the practice maps and the state of the training. The command is seeded,
uses one core, and resumes where it was stopped. It needs `pip install -e ".[train]"`.
"""

from __future__ import annotations

import argparse
import os
from pathlib import Path

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np
from refinement.maps import Dem, practice_map

#: The seed of the maps, the first weights and the batches.
SEED = 1
#: The places that are not trained on, but choose among the weights and scale the error map. Each is part of the names
#: of all its files.
HELD_OUT = ("tirol", "minnesota", "donner", "swellendam")
#: The number of practice maps of the other places, and of those.
MAPS = {"training": 1800, "held-out": 150}
#: The number of training steps.
STEPS = 25_000


def practice_maps(dems: list[Dem], part: str, work: Path) -> list[dict[str, np.ndarray]]:
    """Return the maps of one `part` of the `dems`, making those that the folder `work` does not hold yet."""
    dems = [dem for dem in dems if any(place in dem.name for place in HELD_OUT) == (part == "held-out")]
    if not dems:
        raise SystemExit(f"There is no DEM for the {part} maps. Held out are the names with {', '.join(HELD_OUT)}.")
    maps = []
    for number in range(MAPS[part]):
        if not (path := work / f"{part}-{number}.npz").exists():
            rng = np.random.default_rng([SEED, list(MAPS).index(part), number])
            np.savez(work / "unfinished.npz", **practice_map(dems, rng))
            (work / "unfinished.npz").replace(path)
        with np.load(path) as arrays:
            maps.append(dict(arrays))
    return maps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("dems", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--output", type=Path, help="the file of weights (default: the package's)")
    args = parser.parse_args()
    args.work.mkdir(parents=True, exist_ok=True)
    dems = [Dem.read(path) for path in sorted(args.dems.glob("*.tif"))]
    held_out, training = (practice_maps(dems, part, args.work) for part in ("held-out", "training"))

    from refinement.training import train

    train(training, held_out, args.steps, SEED, args.work / f"state-{args.steps}.pt", args.output)


if __name__ == "__main__":
    main()
