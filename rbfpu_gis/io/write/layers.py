"""GeoPackage layers: residuals and warnings as points, and patches as circles."""

from __future__ import annotations

import shutil
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...core.runtime.feedback import SILENT, Feedback
from ...core.runtime.notices import Notice, warning_columns
from ...core.runtime.parallel import chunks
from ...core.runtime.staging import WriteFailed

if TYPE_CHECKING:
    from pyproj import CRS

#: Sides of the polygon that stands for a circle. With 32 it is within half a percent of the radius.
CIRCLE_SIDES = 32
#: Features written at a time, which bounds the memory for their geometry.
CHUNK = 50_000
#: Later versions add nothing that is used here, and make the GDAL of QGIS 3.22 warn.
GEOPACKAGE_VERSION = "1.2"


def write_points(
    path: Path, x: np.ndarray, y: np.ndarray, columns: Mapping[str, np.ndarray], crs: CRS | None, layer: str
) -> None:
    """Write a new GeoPackage of points, with a field for each of `columns`."""
    import shapely

    _write(path, lambda rows: shapely.points(x[rows], y[rows]), "Point", len(x), columns, crs, layer, SILENT)


def write_warnings(path: Path, notices: Iterable[Notice], crs: CRS | None) -> None:
    """Write a new GeoPackage with a point for each place that a warning names, which may be none."""
    columns = warning_columns(notices)
    write_points(path, columns["x"], columns["y"], columns, crs, "warnings")


def write_patches(path: Path, patches: Mapping[str, np.ndarray], crs: CRS | None, feedback: Feedback = SILENT) -> None:
    """Write a new GeoPackage of the circles that the columns "x", "y" and "radius" give, with all columns as fields."""
    import shapely

    angles = np.linspace(0, 2 * np.pi, CIRCLE_SIDES, endpoint=False)
    outline = np.column_stack([np.cos(angles), np.sin(angles)])
    centres, radii = np.column_stack([patches["x"], patches["y"]]), patches["radius"]

    def circles(rows: slice) -> np.ndarray:
        return shapely.polygons(centres[rows, None] + radii[rows, None, None] * outline)

    _write(path, circles, "Polygon", len(radii), patches, crs, "patches", feedback)


def _write(
    path: Path,
    shapes: Callable[[slice], np.ndarray],
    kind: str,
    count: int,
    columns: Mapping[str, np.ndarray],
    crs: CRS | None,
    layer: str,
    feedback: Feedback,
) -> None:
    def parts() -> Iterator[tuple[np.ndarray, Mapping[str, np.ndarray]]]:
        for rows in chunks(count, CHUNK) or [slice(0, 0)]:
            yield shapes(rows), {name: np.asarray(column)[rows] for name, column in columns.items()}
            feedback.report(rows.stop / max(count, 1))

    write_layer(path, parts(), kind, crs, layer)


def write_layer(
    path: Path, parts: Iterable[tuple[np.ndarray, Mapping[str, np.ndarray]]], kind: str, crs: CRS | None, layer: str
) -> None:
    """Write a new GeoPackage from one or more `parts`, each with Shapely geometries of this `kind` and their fields."""
    import shapely
    from pyogrio import raw, read_info
    from pyogrio.errors import DataLayerError, DataSourceError

    count = 0
    try:
        with _plain_path(path) as target, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")  # the inputs had none, as the user was told
            for at, (shapes, columns) in enumerate(parts):
                fields = [field.astype(object) if field.dtype.kind == "U" else field for field in columns.values()]
                raw.write(
                    target,
                    shapely.to_wkb(shapes),
                    [np.ascontiguousarray(field) for field in fields],
                    list(columns),
                    layer=layer,
                    driver="GPKG",
                    geometry_type=kind,
                    crs=crs.to_wkt() if crs is not None else None,
                    append=at > 0,
                    dataset_options={"VERSION": GEOPACKAGE_VERSION},
                )
                count += len(shapes)
            written = read_info(target, layer=layer)
    except (DataLayerError, DataSourceError) as error:
        raise WriteFailed(path, error) from None
    # GDAL does not report every failure to commit, nor one to build the index on closing.
    if written["features"] != count or not written["capabilities"]["fast_spatial_filter"]:
        raise WriteFailed(path, "part of it did not reach the disk")


@contextmanager
def _plain_path(path: Path) -> Iterator[str]:
    """pyogrio takes "!" for the end of an archive's name, and would write elsewhere."""
    if "!" not in str(path):
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        yield (target := str(Path(folder, "layer.gpkg")))
        shutil.copyfile(target, path)
