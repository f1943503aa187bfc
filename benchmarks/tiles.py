"""Time and memory for LiDAR that is worked through in blocks: a batch of tiles, a cluster, and a whole county.

`speed.py` runs these as `tiles`, `cluster` and `county`. Each tile is a LAZ file of 250,000 random points on 500 m x
500 m of fractal ground, with 5 cm of noise. The cells are 1 m.
"""

from __future__ import annotations

import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path

import laspy
import numpy as np
import pyproj
import rasterio
from measure import Usage, check, field, measure
from scipy import ndimage

TILE_POINTS, TILE_SIDE = 250_000, 500
WEST, SOUTH = 500_000, 5_200_000
#: The centre, from the south-west corner, and the radius of a lake without points. It is wider than a tile.
LAKE = np.array([1250.0, 1000.0]), 300.0


def write_tiles(folder: Path, side: int) -> Path:
    """Write `side` x `side` tiles into a new folder within `folder`, unless they are there, and return that."""
    tiles = folder / f"tiles{side}"
    if tiles.exists():
        return tiles
    tiles.mkdir()
    ground = ndimage.spline_filter(800 + 60 * field(3000, 2, 1500, seed=1), mode="grid-wrap")
    header = laspy.LasHeader(point_format=6, version="1.4")
    header.scales, header.offsets = [0.001] * 3, [WEST, SOUTH, 0]
    header.add_crs(pyproj.CRS(32632))
    for col, row in product(range(side), repeat=2):
        rng = np.random.default_rng([col, row])
        xy = np.empty((0, 2))
        while len(xy) < TILE_POINTS:
            more = TILE_SIDE * (rng.random((TILE_POINTS, 2)) + np.array([col, row]))
            xy = np.vstack([xy, more[np.hypot(*(more - LAKE[0]).T) > LAKE[1]]])[:TILE_POINTS]
        z = ndimage.map_coordinates(ground, xy.T, mode="grid-wrap", prefilter=False) + rng.normal(0, 0.05, len(xy))
        cloud = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(xy), header=header))
        cloud.x, cloud.y, cloud.z, cloud.classification = WEST + xy[:, 0], SOUTH + xy[:, 1], z, np.full(len(z), 2, "u1")
        cloud.write(tiles / f"{col:02}_{row:02}.laz")
    return tiles


def rbfpu(title: str, folder: Path, *words: object, **environment: str) -> Usage:
    """Run the command, and print what it used."""
    command = [sys.executable, "-m", "rbfpu_gis", *map(str, words), "--resolution", "1", "--quiet", "--overwrite"]
    used = measure(title, command, folder, environment)
    print(f"{title:52} {used}", flush=True)
    return used


def seamless(title: str, folder: Path, side: int, *flags: str) -> Usage:
    """Make the seamless batch of `side` x `side` tiles."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    return rbfpu(title, folder, "batch", write_tiles(folder, side), "-o", "out", "--seamless", *flags)


def tiles(folder: Path) -> list[str]:
    """Print how the memory and the time grow from 9 tiles to 36, and return the targets that they miss.

    Each ratio is the median of three turns.
    """
    seamless("Filling the compiler's cache", folder, 1, "--uncertainty")
    rounds = [[seamless(f"{side**2} LAZ tiles, seamless", folder, side) for side in (3, 6)] for _ in range(3)]
    files = sorted(write_tiles(folder, 6).iterdir())
    rbfpu("36 tiles as one DEM in memory", folder, "dem", *files, "-o", "whole.tif")
    rbfpu("The same with its error map", folder, "dem", *files, "-o", "whole.tif", "--uncertainty", "sigma.tif")
    return [
        *check("memory for 36 tiles over 9", np.median([many.gigabytes / few.gigabytes for few, many in rounds]), 1.2),
        *check("time for 36 tiles over 9", np.median([many.seconds / few.seconds for few, many in rounds]), 4.6),
        *compare(folder, "out/mosaic.vrt", "whole.tif", "sigma.tif"),
    ]


def compare(folder: Path, in_blocks: str, in_memory: str, errors: str) -> list[str]:
    """Check how far a DEM from blocks is from one that was made in memory, which may cover less, in standard errors."""
    with rasterio.open(folder / in_memory) as part, rasterio.open(folder / in_blocks) as whole:
        window = whole.window(*part.bounds).round_offsets().round_lengths()
        differences = whole.read(1, window=window, masked=True) - part.read(1, masked=True)
    with rasterio.open(folder / errors) as sigma:
        ratios = np.abs(differences / sigma.read(1, masked=True)).compressed()
    print(f"  In {len(ratios):,} cells, 99% differ by under {np.quantile(ratios, 0.99):.4f} standard errors, ", end="")
    print(f"and all by under {ratios.max():.4f}.")
    return check(f"RMS of {in_blocks} less {in_memory}, in standard errors", float(np.sqrt(np.mean(ratios**2))), 0.1)


@contextmanager
def two_workers(folder: Path) -> Iterator[tuple[str, Sequence[int]]]:
    """Start a Dask scheduler and two workers of one thread on loopback. Yield its address and the processes' ids."""
    from distributed import Client

    common = [
        "--scheduler-file",
        str(folder / "scheduler.json"),
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    commands = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *words, *common], cwd=folder, stderr=subprocess.DEVNULL)
        for words in commands
    ]
    try:
        with Client(scheduler_file=str(folder / "scheduler.json"), timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            address = client.scheduler.address
        yield address, [process.pid for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def cluster(folder: Path) -> list[str]:
    """Check the driver's memory and its share of the processor time, for a batch and for one DEM on two workers."""
    import psutil

    missed = []
    with two_workers(folder) as (address, ids):
        processes, flags = [psutil.Process(number) for number in ids], ("--scheduler", address)
        seamless("Starting the workers", folder, 2, *flags)
        for command in ("batch", "dem"):
            drivers = []
            for side in (3, 6):
                title, files = f"The driver of {command}, {side**2} tiles", sorted(write_tiles(folder, side).iterdir())
                before = np.array([sum(process.cpu_times()[:2]) for process in processes])
                if command == "batch":
                    drivers.append(seamless(title, folder, side, *flags))
                else:
                    drivers.append(rbfpu(title, folder, "dem", *files, "-o", "one.tif", *flags))
                others = np.array([sum(process.cpu_times()[:2]) for process in processes]) - before
                print(f"  processor time of the scheduler: {others[0]:.1f} s; of the workers: {others[1:].sum():.1f} s")
                share = drivers[-1].processor / (drivers[-1].processor + others.sum())
                missed += check(f"{title}, its share of the processor time", share, 0.1)
            growth = drivers[1].gigabytes / drivers[0].gigabytes
            missed += check(f"The driver of {command}, memory for 36 tiles over 9", growth, 1.05)
    return missed


def county(folder: Path) -> list[str]:
    """Check 100 million points as one DEM: its memory, and a part of it against that part made in memory."""
    files = sorted(write_tiles(folder, 20).iterdir())
    used = rbfpu("100,000,000 points to 10,000 x 10,000", folder, "dem", *files, "-o", "county.tif")
    # The part holds the lake. Its tiles reach far enough beyond it for the large patches there.
    near = [path for path in files if max(map(int, path.stem.split("_"))) < 7]
    bounds = ["--bounds", WEST + 500, SOUTH + 500, WEST + 2500, SOUTH + 2500]
    rbfpu("49 of its tiles in memory", folder, "dem", *near, "-o", "part.tif", "--uncertainty", "sigma.tif", *bounds)
    return check("GB for 100,000,000 points", used.gigabytes, 2) + compare(
        folder, "county.tif", "part.tif", "sigma.tif"
    )
