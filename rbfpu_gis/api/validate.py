"""Validation of files and frames, from Python."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NoReturn

from ..core.runtime.feedback import Feedback
from ..core.validation.accuracy import Validation
from .keywords import Columns, Crs, FilePath, Layers, Names, Sources, document_options, options_among
from .messages import announce
from .validation_job import Request, run_validation


@document_options
def validate(
    inputs: Sources | None = None,
    *,
    dem: FilePath | None = None,
    checkpoints: Sources | None = None,
    compare: bool | None = False,
    holdout: str | None = "auto",
    block_size: float | None = None,
    seed: int | None = 0,
    checkpoint_z_field: Names | None = None,
    checkpoint_columns: Columns | None = None,
    checkpoint_crs: Crs | None = None,
    checkpoint_layer: Names | None = None,
    checkpoint_where: str | None = None,
    checkpoint_depth: bool | str | None = None,
    checkpoint_z_scale: float | None = None,
    checkpoint_z_offset: float | None = None,
    z_field: Names | None = (),
    layer: Names | None = (),
    where: str | None = None,
    columns: Columns | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    source_crs: Crs | None = None,
    depth: bool | None = False,
    z_scale: float | None = 1.0,
    z_offset: float | None = 0.0,
    nodata: float | Iterable[float] | None = (),
    classes: str | int | Iterable[int] | None = (),
    contours: str | bool | None = "auto",
    drop_blunders: bool | None = False,
    breaklines: Layers | None = None,
    cliffs: Layers | None = None,
    streams: Layers | None = None,
    sinks: Layers | None = None,
    shoreline: Layers | None = None,
    water_level: float | None = 0.0,
    z_range: Iterable[float] | None = None,
    drainage: bool | None = False,
    refine: str | bool | None = "no",
    crs: Crs | None = None,
    resolution: float | None = None,
    bounds: Iterable[float] | None = None,
    like: FilePath | None = None,
    base: FilePath | None = None,
    boundary: Layers | None = None,
    lakes: Layers | None = None,
    max_distance: float | None = None,
    extrapolate: bool | None = False,
    hull: str | None = "convex",
    method: str | None = "auto",
    kernel: str | None = None,
    smoothing: float | None = None,
    shape: float | None = 0.6,
    radius_factor: float | None = 2.0,
    radius_count: int | None = 6,
    shape_count: int | None = 30,
    shape_range: Iterable[float] | None = (0.001, 10.0),
    residuals: FilePath | None = None,
    warnings: FilePath | None = None,
    report: FilePath | None = None,
    overwrite: bool | None = False,
    threads: int | None = None,
    progress: Callable[[float], object] | None = None,
    cancel: Callable[[], bool] | None = None,
    **unknown: NoReturn,
) -> Validation:
    """Say how good the DEM of `inputs` is, against checkpoints or against data that is held out of it.

    None stands for the default of any option. An unknown keyword raises `OptionError`.

    Parameters
    ----------
    inputs : path, GeoDataFrame, DataFrame, (n, 3) array, Input, or a list of them, optional
        As for `make_dem`. They are left out with `dem`.
    checkpoints : path, GeoDataFrame, DataFrame, (n, 3) array, or a list of them, optional
        Independent heights. They are read with the inputs' options, except where a ``checkpoint_`` keyword is given.
        Without them, data is held out: every second level of contours, blocks of tracks, or single points of a
        scattered survey.
    progress : callable, optional
        Called with the fraction done, from 0 to 1.
    cancel : callable, optional
        Asked often, from any thread; once it returns true, `Cancelled` is raised and nothing is written.

    Returns
    -------
    Validation
        The figures, such as ``rmse`` and ``bias``, and each error in ``residuals``. ``print()`` it for a table.

    Warns
    -----
    DataWarning
        For what is suspicious in the data, and for checkpoints outside the DEM.
    """
    request = Request.from_keywords(**options_among(locals()))
    return run_validation(inputs, request, Feedback(progress, cancel), announce)[0]
