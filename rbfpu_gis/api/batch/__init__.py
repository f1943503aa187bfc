"""A DEM from each of many files."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...core.options import OUTPUTS, Options
from ...core.options.inputs import Input
from ...core.runtime.errors import OptionError, OutputError
from ...core.runtime.feedback import Feedback
from ...core.runtime.notices import Notice
from ...core.runtime.staging import scratch_folder
from ...io.crs import parse_source, parse_target
from ...io.files import as_path
from ...io.write.staging import staged
from ...pipeline.job import Job, Listener
from ...pipeline.workers import Call, Workers
from ..cluster import on_cluster
from ..host import files_of_raster, job_of
from ..keywords import DaskClient, FilePath, FitKeywords, announce, feedback_from, log, options_among, takes_options
from ..run import run_dem
from .outcome import DONE, SKIPPED, TABLE_NAME, BatchResult, Outcome, failure, write_table
from .record import Companions, ExistingOutputs, Stamps, is_batch_file, outcome_of, record_tag, sheet_digest
from .seamless import Mosaic
from .sheets import Sheet, find_sources, name_sheets, parts_of, real

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes_options("batch")
def batch(
    inputs: FilePath | Input | Iterable[FilePath | Input],
    output_dir: FilePath,
    *,
    seamless: bool = False,
    uncertainty: bool | None = None,
    hillshade: bool | None = None,
    slope: bool | None = None,
    aspect: bool | None = None,
    curvature: bool | None = None,
    z_factor: float | None = None,
    contour_lines: bool | None = None,
    interval: float | None = None,
    patches: bool | None = None,
    residuals: bool | None = None,
    warnings: bool | None = None,
    report: bool | None = None,
    scheduler: str | DaskClient | None = None,
    progress: Callable[[float], object] | None = None,
    cancel: Callable[[], bool] | None = None,
    **options: Unpack[FitKeywords],
) -> BatchResult:
    """Make a DEM from each input, skipping those that are up to date.

    An input that fails does not stop the others and raises nothing: look at the result's ``failed``.
    Extra outputs are asked for with True, and are named after their input, as in ``NAME_hillshade.tif``.

    None stands for the default of any option. An unknown keyword raises `OptionError`.

    Parameters
    ----------
    inputs : path, Input, or a list of them
        Files, folders, and patterns such as ``"maps/**/*.shp"``. An `Input` with the role breaklines, cliffs,
        streams, sinks, shoreline, lakes or boundary gets no DEM, and is shared by all the others.
    output_dir : path
        Gets ``NAME.tif`` for each input, and the table ``batch.csv``. It is made if need be.
    seamless : bool, default False
        The inputs are sheets of one map. Their DEMs share one surface and one grid, and ``mosaic.vrt`` joins them.
    progress : callable, optional
        Called on the calling thread with the fraction done, from 0 to 1.
    cancel : callable, optional
        Asked often, from any thread. Once it returns true, the batch stops. The DEMs that were finished stay.
    overwrite : bool, default False
        Also remake the DEMs that are up to date, and replace files that no batch made.

    Returns
    -------
    BatchResult

    Raises
    ------
    OptionError, InputError, OutputError, Cancelled
        For what concerns the whole batch: a wrong option, no input at all, or a folder that cannot be written.
    """
    given = options_among("batch", locals())
    return run_batch(inputs, output_dir, seamless, given, feedback_from(progress, cancel), announce, _log)


def run_batch(
    inputs: Any,
    output_dir: Any,
    seamless: bool,
    options: Options,
    feedback: Feedback,
    listener: Listener,
    on_outcome: Callable[[Outcome], object],
) -> BatchResult:
    """`batch`, for the command line too."""
    folder = as_path(output_dir)
    if folder is None:
        raise OptionError(f"output_dir must be the path of a folder, not {output_dir!r}.")
    _require_switches(options)
    job = job_of("batch", inputs, options, is_sheet=True)
    _check_systems(job)
    sources = find_sources(job.inputs, _exclusions(folder, job))
    job = replace(job, inputs=tuple(item for source in sorted(sources) for item in sources[source]))
    sheets = name_sheets(sources, folder, ["output", *options.output.wanted], seamless)
    existing, table = ExistingOutputs(folder, list(sources), job), folder / TABLE_NAME
    existing.require_replaceable([table])
    with on_cluster(job) as job:
        _make_folder(folder)
        with staged({"the table": table}, overwrite=True) as paths, scratch_folder(table) as scratch:
            workers = job.host.workers(job, scratch, [folder], feedback)
            if job.host.spread is not None and not workers.is_remote:
                message = "The workers do not all see the inputs and the output folder, so the data is sent to them."
                listener([Notice("unshared_storage", message, warning=False)])
            mosaic = Mosaic(job, sheets, folder, existing, workers) if seamless else None
            companions = Companions(sheets, folder, [] if mosaic is None else mosaic.shared_outputs, existing)
            if mosaic is None:
                run = make_separately(job, sheets, existing, workers, feedback, listener)
            else:
                run = mosaic.make(feedback, listener)
            by_source = {}
            with closing(run):
                for outcome in run:
                    by_source[outcome.input] = outcome
                    listener(companions.remove_outdated(outcome))
                    on_outcome(outcome)
            outcomes = tuple(by_source[source] for source in sources)
            vrt = None if mosaic is None else mosaic.write_vrts(outcomes)
            write_table(paths["the table"], outcomes)
            feedback.report(1.0)
    return BatchResult(outcomes, table, vrt)


def _log(outcome: Outcome) -> None:
    if outcome.error:
        log.warning("%s failed: %s", outcome.input, outcome.error)
    else:
        log.info("%s: %s", outcome.input, outcome.status)


def _require_switches(options: Options) -> None:
    """Refuse a path for an output, since each is named after its input."""
    for key, value in options.output.wanted.items():
        if value is not True:
            raise OptionError(f"In a batch {key} is True or False, not {value!r}: it writes NAME{OUTPUTS[key].ending}.")


def _check_systems(job: Job) -> None:
    """A misspelt CRS is one wrong call, and not a failure of every input."""
    options = job.options
    parse_target(options.grid.crs)
    own = (item.settings.get("source_crs") for item in (*job.inputs, *job.supporting))
    for crs in (options.read.source_crs, *own):
        parse_source(crs)


def _exclusions(folder: Path, job: Job) -> Callable[[Path], bool]:
    """The supporting inputs and the outputs of an earlier run may lie among the inputs, and are none of them."""
    named = filter(
        None, map(as_path, (*job.supporting, job.options.grid.like, *files_of_raster(job.options.grid.base)))
    )
    helpers = {real(part) for path in named for part in parts_of(path)}

    def is_excluded(path: Path) -> bool:
        is_output = real(path.parent) == real(folder) and (path.suffix == ".tif" or is_batch_file(path))
        return is_output or real(path) in helpers or real(path) == real(folder)

    return is_excluded


def _make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(
            f"The folder {folder} cannot be made: {error.strerror}. Choose another --output-dir."
        ) from None


# A batch in which each input is a job of its own, here or on a worker.


def make_separately(
    job: Job,
    sheets: Sequence[Sheet],
    existing: ExistingOutputs,
    workers: Workers,
    feedback: Feedback,
    listener: Listener,
) -> Generator[Outcome, None, None]:
    """Make the DEM of each of the `sheets` that is not up to date, and yield their outcomes."""
    common = workers.portable(replace(job, inputs=())), existing
    calls = deque(
        Call(number, _make, sheet.for_workers(job, workers), uses_host=True) for number, sheet in enumerate(sheets)
    )
    with closing(workers.run(common, calls, feedback)) as results:
        for number, result in results:
            sheet = sheets[number]
            outcome, notices = (
                (failure(sheet.source, result, feedback), []) if isinstance(result, Exception) else result
            )
            listener(_naming_source(sheet, notices))
            yield replace(outcome, input=sheet.source, output=outcome.output and sheet.dem)


def _make(common: tuple[Job, ExistingOutputs], sheet: Sheet, feedback: Feedback) -> tuple[Outcome, list[Notice]]:
    """Make one input's outputs unless they are up to date, and return its outcome and its notices."""
    job, existing = common
    stamps, notices = Stamps([sheet.source]), list[Notice]()
    digest = sheet_digest(sheet)
    if existing.is_current(sheet, sheet.outputs, existing.fingerprint([digest])):
        return outcome_of(sheet, SKIPPED), notices
    existing.require_replaceable(sheet.outputs.values(), sheet.source)

    def record(later: Sequence[Notice]) -> dict[str, str]:
        existing.check_shared_inputs()
        return record_tag(sheet, existing.fingerprint([stamps.checked(digest)]), [*notices, *later])

    extras = {key: path for key, path in sheet.outputs.items() if key != "output"}
    job = replace(job, command="dem", inputs=sheet.inputs).changed(**extras, overwrite=True)
    try:
        run_dem(job, sheet.dem, feedback, notices.extend, record)
    except Exception as error:
        return failure(sheet.source, error, feedback), notices
    return outcome_of(sheet, DONE), notices


def _naming_source(sheet: Sheet, notices: Sequence[Notice]) -> list[Notice]:
    """The notices, each with the name of its input, since a batch has many."""
    return [
        notice if str(sheet.source) in notice.message else replace(notice, message=f"{sheet.source}: {notice.message}")
        for notice in notices
    ]
