"""Running the pipeline on files: the outputs are staged, any cluster is connected, and the summary is made."""

from __future__ import annotations

import os
import re
import shlex
import sys
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any, cast

from .. import __version__
from ..core.options import DECLARED, flag_of
from ..core.options.inputs import Input, input_words, is_plain
from ..core.options.roles import POLYGON_ROLES, SUPPORTING_ROLES
from ..core.runtime.errors import OptionError
from ..core.runtime.feedback import Feedback
from ..core.validation.scores import Validation
from ..io.files import as_path
from ..io.write.staging import staged
from ..pipeline.job import Job, Listener, plain
from ..pipeline.run import Result, run_job
from ..pipeline.write import IN_MEMORY, MoreTags
from .cluster import on_cluster
from .host import everything_read
from .keywords import log
from .result import Dem, WrittenRaster


def run_dem(job: Job, output: Any, feedback: Feedback, listener: Listener, more_tags: MoreTags | None = None) -> Dem:
    """Make or fill the DEM of a `job`, at `output` or else in memory. `more_tags` is as for `run_job`."""
    started = time.perf_counter()
    job = replace(job, script=script_of(job, ["-o", output or ("dem.tif" if job.raster is None else "filled.tif")]))
    wanted = {"output": IN_MEMORY if output is None else output, **job.options.output.wanted}
    if wanted.get("uncertainty") is True:
        wanted["uncertainty"] = IN_MEMORY
    result, files = _run(job, wanted, feedback, listener, more_tags)
    made, drawn = result.made, result.drawn
    grid, crs = made.terrain.grid, made.data.reference.crs if made.stored is None else made.stored.crs
    summary = {
        "version": __version__,
        **({} if job.raster is None else {"raster": job.raster}),
        **_inputs_of(job, result),
        "output": files.get("output"),
        "outputs": {"dem" if key == "output" else key: path for key, path in files.items()},
        "crs": crs and crs.proj,
        "crs_name": crs and str(crs),
        "width": grid.cols,
        "height": grid.rows,
        "resolution": grid.cell,
        "bounds": grid.bounds,
        **drawn.figures,
        **result.figures,
    }
    summary |= {name: value for name, value in made.terrain.summary.items() if name not in summary}
    summary |= {
        "notices": result.notices,
        "settings": job.settings(),
        "command": job.script,
        "seconds": _since(started),
    }
    log.info("Made a DEM of %d x %d cells in %.1f s.", grid.cols, grid.rows, summary["seconds"])
    rasters: dict[str, Any] = dict(drawn.arrays)
    for key in files.keys() & {"output", "uncertainty"}:
        rasters[key] = WrittenRaster(as_path(files[key]), drawn.checksums[key])
    return Dem(grid, crs and crs.proj, plain(summary), rasters["output"], rasters.get("uncertainty"))


def run_validation(job: Job, feedback: Feedback, listener: Listener) -> tuple[Validation, dict[str, Any]]:
    """Validate, write the outputs, and return the result with the summary that --json prints."""
    from ..io.read.checkpoints import own_options

    started = time.perf_counter()
    _require_one_dem(job)
    own_options(job.options.checks)  # A wrong one is refused before anything is read.
    job = replace(job, script=script_of(job))
    result, files = _run(job, job.options.output.wanted, feedback, listener)
    crs = result.made.data.reference.crs
    validation = replace(cast(Validation, result.validation), crs=crs and crs.proj, notices=tuple(result.notices))
    summary = {**validation.summary, "crs": validation.crs, **_inputs_of(job, result), "outputs": files}
    summary |= result.drawn.figures
    summary |= {"settings": job.settings(), "notices": validation.notices, "seconds": _since(started)}
    return validation, plain(summary)


def _run(
    job: Job,
    wanted: Mapping[str, Any],
    feedback: Feedback,
    listener: Listener,
    more_tags: MoreTags | None = None,
) -> tuple[Result, dict[str, Any]]:
    """Run a `job` for the `wanted` targets, whose files appear only once all are whole. Return those too, by key."""
    files = {key: target for key, target in wanted.items() if target is not IN_MEMORY}
    with (
        staged(files, inputs=everything_read(job), overwrite=job.options.output.overwrite) as paths,
        on_cluster(job) as job,
    ):
        finals = [path for target in files.values() if (path := as_path(target))]
        result = run_job(job, {**wanted, **paths}, feedback, listener, finals, more_tags)
        feedback.check()  # This is the last chance to keep the earlier files.
    return result, files


def _inputs_of(job: Job, result: Result) -> dict[str, Any]:
    """Return the summary's entries on the inputs."""
    return {"inputs": job.inputs, "input_settings": job.input_records(), "roles": result.made.roles}


def _require_one_dem(job: Job) -> None:
    """Refuse a validation of an existing DEM that is also given the means to make another."""
    options = job.options
    if options.checks.dem is None:
        return
    if job.inputs:
        raise OptionError("--dem is tested as it is, and takes no inputs. Give the heights with --checkpoints.")
    for key in options.given:
        if any(key in vars(group) for group in (options.terrain, options.grid, options.method, options.test)):
            raise OptionError(f"--dem is tested as it is, so {flag_of(key)} does not apply. Leave it out.")


def _since(started: float) -> float:
    return round(time.perf_counter() - started, 3)


# The command that repeats a job, quoted for the user's shell.

#: A word that means the same to cmd and to PowerShell without quotes.
_PLAIN = re.compile(r"[\w+:./\\=-]+")


def script_of(job: Job, words: Sequence[Any] = ()) -> str:
    """Return the command that has a job's main inputs, then the `words`, then a flag for each option that is given."""
    inputs = job.inputs if job.raster is None else (Input(job.raster), *job.inputs)
    # The order of the inputs decides the DEM's CRS, and those of --input come after the others.
    leading = list(takewhile(is_plain, inputs))
    line = ["rbfpu", job.command, *map(_word, leading)]
    line += [word for item in inputs[len(leading) :] for word in _input_flag(item)]
    line += map(_word, words)
    for key, value in job.options.given.items():
        if key not in vars(job.options.run):
            line += _flags(key, value)
    return join_command(line)


def _flags(key: str, value: Any) -> list[str]:
    """Return the words that give an option its `value`."""
    flag, declared = flag_of(key), DECLARED[key].metadata
    if key in SUPPORTING_ROLES and (any(item.settings for item in value) or (key in POLYGON_ROLES and len(value) > 1)):
        return [word for item in value for word in _input_flag(item)]  # The role's own flag cannot say it all.
    if declared.get("action") == "store_true":
        return [flag]
    if isinstance(value, bool):  # An output that is kept in memory has no flag.
        return [flag, "yes" if value else "no"] if "choices" in declared else []
    if declared.get("action") == "append":
        return [word for each in value for word in (flag, _word(each))]
    if "nargs" in declared:
        return [flag, *(str(number).removesuffix(".0") for number in value)]
    return [flag, ",".join(map(_word, value)) if isinstance(value, (list, tuple)) else _word(value)]


def _input_flag(item: Input) -> list[str]:
    return ["--input", _word(item), *input_words(item)]


def _word(value: Any) -> str:
    if isinstance(value, (list, tuple)):
        return "<list>"
    value = plain(value)
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def join_command(words: Iterable[str]) -> str:
    """Return the words as one line for a POSIX shell, or on Windows for cmd and PowerShell."""
    is_windows = sys.platform == "win32" and "MSYSTEM" not in os.environ  # Git Bash sets that variable.
    return " ".join(map(_quoted_for_windows, words)) if is_windows else shlex.join(words)


def _quoted_for_windows(word: str) -> str:
    if _PLAIN.fullmatch(word):
        return word
    # Only cmd sets PROMPT. PowerShell would expand these characters within double quotes.
    if "PROMPT" not in os.environ and re.search("[$`]", word):
        return "'" + word.replace("'", "''") + "'"
    # Backslashes are doubled before a quote. A doubled quote, unlike \", keeps < and > quoted in cmd.
    return '"' + re.sub(r'(\\+)(?="|$)', r"\1\1", word).replace('"', '""') + '"'
