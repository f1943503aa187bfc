"""The public functions that make, fill and validate one DEM."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

from ..core.runtime.errors import OptionError
from ..core.validation.scores import Validation
from .host import job_of
from .keywords import (
    Columns,
    CommonKeywords,
    Crs,
    DaskClient,
    FilePath,
    FitKeywords,
    Layers,
    Names,
    Sources,
    announce,
    feedback_from,
    options_among,
    takes_options,
)
from .result import Dem
from .run import run_dem, run_validation

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes_options("dem")
def make_dem(
    inputs: Sources,
    output: FilePath | None = None,
    *,
    uncertainty: FilePath | bool | None = None,
    hillshade: FilePath | None = None,
    slope: FilePath | None = None,
    aspect: FilePath | None = None,
    curvature: FilePath | None = None,
    z_factor: float | None = None,
    contour_lines: FilePath | None = None,
    interval: float | None = None,
    patches: FilePath | None = None,
    residuals: FilePath | None = None,
    warnings: FilePath | None = None,
    report: FilePath | None = None,
    scheduler: str | DaskClient | None = None,
    progress: Callable[[float], object] | None = None,
    cancel: Callable[[], bool] | None = None,
    **options: Unpack[FitKeywords],
) -> Dem:
    """Make a DEM from contour lines, survey points and breaklines.

    None stands for the default of any option. An unknown keyword raises `OptionError`.

    Parameters
    ----------
    inputs : path, GeoDataFrame, DataFrame, (n, 3) array, Input, or a list of them
        All are combined, each reprojected from its own CRS. None of them is changed. An `Input` has a role and reading
        options of its own.
    output : path, optional
        The GeoTIFF to write. It appears only when it is whole. Without one, the DEM is made in memory.
    progress : callable, optional
        Called on the calling thread with the fraction done, from 0 to 1.
    cancel : callable, optional
        Asked often, from any thread. Once it returns true, the job stops and leaves no file.
    uncertainty : path or bool, optional
        The GeoTIFF to write each cell's standard error to. True keeps the errors in memory, in the result.

    Returns
    -------
    Dem
        The ``array``, ``transform``, ``crs`` and ``summary``.

    Raises
    ------
    OptionError, InputError, LimitError, OutputError, Cancelled
        All derive from `RbfpuError`.

    Warns
    -----
    DataWarning
        For data that is suspicious or was left out. Choices made for the caller go to the logger ``rbfpu_gis``.

    Examples
    --------
    >>> dem = make_dem([(0, 0, 10), (8, 0, 14), (0, 4, 10), (8, 4, 14)], resolution=2, source_crs="local")
    >>> dem.array[0].round(2).tolist()
    [10.5, 11.5, 12.5, 13.5]
    """
    job = job_of("dem", inputs, options_among("dem", locals()))
    return run_dem(job, output, feedback_from(progress, cancel), announce)


@takes_options("fill")
def fill_dem(
    raster: FilePath,
    output: FilePath | None = None,
    *,
    inputs: Sources | None = None,
    replace: Layers | None = None,
    uncertainty: FilePath | bool | None = None,
    hillshade: FilePath | None = None,
    slope: FilePath | None = None,
    aspect: FilePath | None = None,
    curvature: FilePath | None = None,
    z_factor: float | None = None,
    contour_lines: FilePath | None = None,
    interval: float | None = None,
    warnings: FilePath | None = None,
    report: FilePath | None = None,
    progress: Callable[[float], object] | None = None,
    cancel: Callable[[], bool] | None = None,
    **options: Unpack[CommonKeywords],
) -> Dem:
    """Fill the voids of an existing DEM. Its grid and CRS stay.

    Its other cells keep their exact values, unless `drainage` is asked for. The options for reading describe the
    `inputs`, except that `nodata` applies to the raster too. None stands for the default of any option.

    Parameters
    ----------
    raster : path
        Any raster that GDAL reads. It is never changed.
    output : path, optional
        The GeoTIFF to write. It appears only when it is whole. Without one, the DEM is made in memory.
    inputs : path, GeoDataFrame, DataFrame, (n, 3) array, Input, or a list of them, optional
        Contours, points or breaklines that guide the fill where they lie in a void.
    progress : callable, optional
        Called on the calling thread with the fraction done, from 0 to 1.
    cancel : callable, optional
        Asked often, from any thread. Once it returns true, the job stops and leaves no file.
    uncertainty : path or bool, optional
        The GeoTIFF to write each filled cell's standard error to, with zero for the others. True keeps it in memory.

    Returns
    -------
    Dem
        The ``array``, ``transform``, ``crs`` and ``summary``.

    Raises
    ------
    OptionError, InputError, LimitError, OutputError, Cancelled
        All derive from `RbfpuError`.

    Warns
    -----
    DataWarning
        For nodata that the raster does not declare, and for inputs that are suspicious or change nothing.
    """
    job = job_of("fill", () if inputs is None else inputs, options_among("fill", locals()), raster=raster)
    return run_dem(job, output, feedback_from(progress, cancel), announce)


@takes_options("validate")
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
    residuals: FilePath | None = None,
    warnings: FilePath | None = None,
    report: FilePath | None = None,
    progress: Callable[[float], object] | None = None,
    cancel: Callable[[], bool] | None = None,
    **options: Unpack[FitKeywords],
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
    job = job_of("validate", () if inputs is None else inputs, options_among("validate", locals()))
    if inputs is None and dem is None:
        raise OptionError("There is nothing to test. Give inputs, or an existing DEM as dem.")
    return run_validation(job, feedback_from(progress, cancel), announce)[0]
