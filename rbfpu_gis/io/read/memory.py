"""Inputs that are already in memory: frames, series of geometries, and arrays."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.ingest.heights import RawLayer, parse_numbers
from ...core.ingest.heights.source import holds_numbers
from ...core.options.inputs import InputOptions
from ...core.runtime.errors import InputError
from ..crs import stated_crs
from ..files import is_geometry
from .source_layer import SourceLayer
from .table.columns import choose_columns
from .table.points import guess_notices, to_east_and_north
from .where import matching


def read_memory(source: Any, name: str, options: InputOptions) -> SourceLayer:
    """Read a GeoDataFrame, a GeoSeries, Shapely geometry, a DataFrame or an (n, 3) array."""
    if (geometries := bare_geometries(source)) is not None:
        from .geometry import raw_layer

        return SourceLayer(raw_layer(name, geometries, np.arange(len(geometries)), {}), is_bare=True)
    if hasattr(source, "geom_type") and hasattr(source, "index"):
        return _read_geometries(source, name, options)
    if hasattr(source, "columns") and hasattr(source, "index"):
        header = tuple(map(str, source.columns))
        is_unnamed = list(source.columns) == list(range(len(header)))
        columns = [_values(source.iloc[:, at]) for at in range(len(header))]
        return _read_columns(name, () if is_unnamed else header, columns, _ids(source), options)
    if isinstance(source, np.ndarray) and source.dtype.names:
        columns = [source[title] for title in source.dtype.names]
        return _read_columns(name, source.dtype.names, columns, np.arange(len(source)), options)
    try:
        array = np.ma.filled(np.ma.asarray(source, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 2 or array.shape[1] < 3 or not len(array):
        found = f"an array of shape {source.shape}" if isinstance(source, np.ndarray) else type(source).__name__
        raise InputError(f"An input must be a path, a GeoDataFrame, a DataFrame or an (n, 3) array, not {found}.")
    return _read_columns(name, (), list(array.T), np.arange(len(array)), options)


def bare_geometries(source: Any) -> np.ndarray | None:
    """One Shapely geometry, or a sequence of them, as an array; None for anything else."""
    items = source if isinstance(source, (list, tuple, np.ndarray)) and getattr(source, "ndim", 1) == 1 else [source]
    return np.array(items, dtype=object) if len(items) and all(map(is_geometry, items)) else None


def frame_fields(frame: Any) -> dict[str, np.ndarray]:
    """The attributes of a GeoDataFrame; none for a GeoSeries."""
    columns = (frame.iloc[:, at] for at in range(len(getattr(frame, "columns", ()))))
    return {str(column.name): _values(column) for column in columns if column.dtype.name != "geometry"}


def _read_geometries(frame: Any, name: str, options: InputOptions) -> SourceLayer:
    from .geometry import raw_layer

    geometries, ids, fields = np.asarray(frame.geometry.array), _ids(frame), frame_fields(frame)
    if options.where is not None and fields:
        keep = matching(options.where, fields, len(ids), name)
        geometries, ids, fields = geometries[keep], ids[keep], {title: fields[title][keep] for title in fields}
    crs = stated_crs(frame.crs, name)
    return SourceLayer(raw_layer(name, geometries, ids, fields), crs)


def _read_columns(
    name: str, header: tuple[str, ...], columns: list[np.ndarray], ids: np.ndarray, options: InputOptions
) -> SourceLayer:
    zeros = [at for at, column in enumerate(columns) if column.dtype.kind in "fiu" and not column.any()]
    constants = [at for at, column in enumerate(columns) if column.dtype.kind in "fiu" and (column == column[:1]).all()]
    numeric = [holds_numbers(column) for column in columns]
    chosen = choose_columns(name, header, numeric, options, zeros=zeros, constants=constants)
    titles = header or tuple(f"c{at + 1}" for at in range(len(columns)))
    xyz = np.empty((len(ids), 3))
    for axis, at in enumerate((chosen.x, chosen.y, chosen.z)):
        xyz[:, axis] = parse_numbers(columns[at], f"{name}, column {titles[at]}", options.decimal)
    keep: Any = slice(None)
    if options.where is not None:
        fields = dict(zip(titles, columns, strict=True))
        fields |= {axis: values for axis, values in zip("xyz", xyz.T, strict=True) if axis not in fields}
        keep = matching(options.where, fields, len(ids), name)
        xyz, ids = xyz[keep], ids[keep]
    to_east_and_north(xyz, header, chosen)
    z_name = header[chosen.z] if header else "z"
    kept: dict[str, Any] = dict.fromkeys(header, ())
    if options.error_field is not None and chosen.error is not None:
        kept[options.error_field] = columns[chosen.error][keep]
    raw = RawLayer(name, xyz, ids, fields=kept, id_label="row", z_name=z_name)
    return SourceLayer(raw, notices=tuple(guess_notices(name, header, chosen)), lon_lat=chosen.lon_lat)


def _values(column: Any) -> np.ndarray:
    """A pandas column with NaN or None for its nulls, whatever its own kind of null."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return column.to_numpy()
    if column.dtype.kind in "fiu":
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    return column.astype(object).where(column.notna(), None).to_numpy()


def _ids(frame: Any) -> np.ndarray:
    index = np.asarray(frame.index)
    return index.astype(np.int64) if index.dtype.kind in "iu" else np.arange(len(index))
