"""Vector outputs: any layer as a GeoPackage, and contour lines as a DXF drawing too."""

from __future__ import annotations

import shutil
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...core.geometry.wkb import fields_of, geometries, geometry_type, row_count
from ...core.runtime.feedback import SILENT, Feedback
from ...core.runtime.parallel import chunks
from ...core.runtime.staging import WriteFailed, scratch_folder

if TYPE_CHECKING:
    from pyproj import CRS

#: Features written at a time, which bounds the memory for their geometry.
CHUNK = 50_000
#: Later versions add nothing that is used here, and make the GDAL of QGIS 3.22 warn.
GEOPACKAGE_VERSION = "1.2"


def write_layer(
    path: Path, layer: str, parts: Iterable[Mapping[str, np.ndarray]], crs: CRS | None, feedback: Feedback = SILENT
) -> None:
    """Write one or more `parts` of a table, as `geometry.wkb` describes it, in the format that the suffix names."""
    if path.suffix == ".dxf":
        _write_drawing(path, parts)
        return
    from pyogrio import raw, read_info
    from pyogrio.errors import DataLayerError, DataSourceError

    count = 0
    batches = ((columns, rows) for columns in parts for rows in chunks(row_count(columns), CHUNK) or [slice(0, 0)])
    try:
        with _plain_path(path) as target, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")  # the inputs had none, as the user was told
            for at, (columns, rows) in enumerate(batches):
                feedback.check()
                shapes, fields = np.array(geometries(columns, rows), object), fields_of(columns)
                values = [
                    field[rows].astype(object if field.dtype.kind == "U" else field.dtype) for field in fields.values()
                ]
                raw.write(
                    target,
                    shapes,
                    values,
                    list(fields),
                    layer=layer,
                    driver="GPKG",
                    geometry_type=geometry_type(columns),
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
    with scratch_folder() as folder:
        yield (target := str(folder / "layer.gpkg"))
        shutil.copyfile(target, path)


def _write_drawing(path: Path, batches: Iterable[Mapping[str, np.ndarray]]) -> None:
    """Write 3D polylines in DXF release 12, which every CAD program reads and which needs no line kept in memory."""
    from ezdxf.addons import r12writer

    try:
        with path.open("w", encoding="ascii") as stream, r12writer(stream) as drawing:
            for batch in batches:
                for line, height, is_index in zip(batch["line"], batch["height"], batch["is_index"], strict=True):
                    is_ring = bool((line[0] == line[-1]).all())
                    vertices = np.insert(line[:-1] if is_ring else line, 2, height, axis=1).tolist()
                    drawing.add_polyline(vertices, closed=is_ring, layer="CONTOUR_INDEX" if is_index else "CONTOUR")
    except OSError as error:
        raise WriteFailed(path, error.strerror or error) from None
