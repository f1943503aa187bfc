"""The inputs of a job, whether they were given as inputs or in the options that are named after a role."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..core.options import Options
from ..core.options.inputs import LINE_ROLES, MAIN_ROLES, POLYGON_ROLES, SUPPORTING_ROLES, Input, as_input
from ..io.files import as_path, as_sources


def gather(sources: Any, options: Options) -> tuple[list[Input], Options]:
    """Return the main inputs, and the options with every supporting input in the option of its role.

    Each of those options is then None or a list of `Input`, so it no longer matters in which way an input was given.
    """
    inputs = [as_input(source) for source in as_sources(sources)]
    supporting = [*supporting_inputs(options), *(item for item in inputs if item.role not in MAIN_ROLES)]
    return [item for item in inputs if item.role in MAIN_ROLES], with_supporting(options, supporting)


def supporting_inputs(options: Options) -> list[Input]:
    """Return the inputs in the options that are named after a supporting role, each with that role."""
    given = vars(options.terrain) | vars(options.grid)
    return [
        as_input(source, role)
        for role in SUPPORTING_ROLES
        if given[role] is not None
        for source in as_sources(given[role])
    ]


def with_supporting(options: Options, inputs: Sequence[Input]) -> Options:
    """Return the options with these supporting `inputs` in place of their own."""

    def by_role(roles: Sequence[str]) -> dict[str, Any]:
        return {role: [item for item in inputs if item.role == role] or None for role in roles}

    terrain, grid = replace(options.terrain, **by_role(LINE_ROLES)), replace(options.grid, **by_role(POLYGON_ROLES))
    return replace(options, terrain=terrain, grid=grid)


def everything_read(inputs: Sequence[Input], options: Options) -> list[Any]:
    """Return all that a job reads, and that no output may replace."""
    inputs = [*inputs, *supporting_inputs(options)]
    systems = [options.grid.crs, options.read.source_crs, *(item.settings.get("source_crs") for item in inputs)]
    return [*inputs, *base_files(options), *(item for item in (options.grid.like, *systems) if as_path(item))]


def base_files(options: Options) -> list[Path]:
    """Return the files that the raster of --base consists of, if there is one."""
    if options.grid.base is None:
        return []
    from ..io.read.stored_dem import raster_files

    return raster_files(options.grid.base)
