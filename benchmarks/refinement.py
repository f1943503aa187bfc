"""What the learned correction between contours costs in time, and what it gains on real contour files.

python benchmarks/refinement.py [levels] [time] [large]

`levels` holds out contour levels of the files in RBFPU_DATA that docs/development.md lists. `time` times whole
processes on contours of 100,000 vertices, on both backends, and `large` on 1,000,000. All run by default.
"""

from __future__ import annotations

import resource
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scoreboard.cases import data_file
from speed import Site, print_ratio

from rbfpu_gis import DataWarning, validate

#: The real contour files, and the options that they need.
FILES = {
    "glacier/vol87.dat": {},
    "contours/os_terrain50_sk00.gml": {},
    "contours/westphilly_wgs84.shp": {},
    "contours/korea_topo_cad.dxf": {},
    "contours/dokdo_5m_cp949.shp": {},
    "contours/ballou_2ft_3d.geojson": {"source_crs": "EPSG:3435"},
    "contours/mendota_depth_ft_polygons.shp": {"z_field": "Depth_ft", "depth": True},
    "contours/lipetsk_filled_bands.geojson": {},
    "map_sheet/contours.shp": {},
}


def held_out_levels() -> None:
    """Print each file's RMSE on held-out levels, with the correction and without."""
    warnings.simplefilter("ignore", DataWarning)
    print("| File | `--refine yes` | `--refine no` | Ratio |\n|---|--:|--:|--:|")
    for name, options in FILES.items():
        after, before = (validate(data_file(name), refine=refine, **options).rmse for refine in ("yes", "no"))
        print(f"| `{Path(name).name}` | {after:#.3g} | {before:#.3g} | {after / before:.3f} |", flush=True)


def times(site: Site, vertices: int, turns: int) -> None:
    """Print the medians, over so many `turns`, of the time with the correction over the time without."""
    title = f"{site.draw_contours(vertices):,} vertices"

    def seconds(backend: str, refine: str) -> np.ndarray:
        start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        flags = {"source": "contours.gpkg", "RBFPU_BACKEND": backend}
        run = site.ours(f"{title}, {backend}, --refine {refine}", "--refine", refine, **flags)
        return np.array([run.seconds, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - start])

    for backend in ("numba", "numpy"):
        wall, processor = np.median([seconds(backend, "yes") / seconds(backend, "no") for _ in range(turns)], axis=0)
        print_ratio("time with the correction over without", wall)
        print_ratio("the same in processor time", processor)


def main(parts: list[str]) -> None:
    if "levels" in parts:
        held_out_levels()
    with tempfile.TemporaryDirectory() as name:
        if "time" in parts or "large" in parts:
            Site(Path(name), 1000, 200).ours("Filling the compiler's cache", RBFPU_BACKEND="numba")
        if "time" in parts:
            times(Site(Path(name), 1000, 1000), 100_000, 3)
        if "large" in parts:
            times(Site(Path(name), 1000, 3000), 1_000_000, 1)


if __name__ == "__main__":
    main(sys.argv[1:] or ["levels", "time", "large"])
