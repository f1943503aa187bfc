"""A job: what the user asks for, the record of it that goes into the outputs, and notes on options that do nothing."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, is_dataclass, replace
from typing import TYPE_CHECKING, Any

from ..core.options import DECLARED, Options, options_of
from ..core.options.inputs import Input, as_input, input_record
from ..core.options.roles import MAIN_ROLES, POLYGON_ROLES, SUPPORTING_ROLES
from ..core.runtime.errors import OptionError
from ..core.runtime.messages import Mention, Message, join
from ..core.runtime.notices import PLACES_IN_SUMMARY, Notice

if TYPE_CHECKING:
    from .host import Host

#: Takes notices as soon as they are known, to show them to the user.
Listener = Callable[[Iterable[Notice]], None]
#: The version of the layout of the RBFPU_ tags. It rises when a tag changes its meaning.
TAG_FORMAT = 1
#: The options that name sources.
_SOURCE_KEYS = (*SUPPORTING_ROLES, "replace", "checkpoints", "like", "base", "dem")
#: What a note says of each need of an option that is not itself an option.
_LACKS = {
    "an outline": Message("with [[extrapolate]], which fills the whole grid"),
    "contours among the inputs": Message("without contours and [[method auto]]"),
    "held-out data": Message("with [[checkpoints]], since nothing is held out"),
    "an existing DEM": "without an existing DEM",
    "a point cloud": "without a point cloud",
    "a table": "without a table of points",
}


@dataclass(frozen=True)
class Job:
    """One run of a `command` on its main `inputs`, with its `options`, in a `host`.

    Each option that is named after a supporting role is None or a list of `Input`, and so is ``replace``.

    Attributes
    ----------
    raster
        The source of the DEM that is filled.
    is_sheet
        Whether it is part of a batch. Its supporting lines then serve other DEMs too, and do not enlarge it.
    script
        What repeats the run, such as a command for the shell.
    """

    command: str
    inputs: tuple[Input, ...]
    options: Options
    host: Host
    raster: Any = None
    is_sheet: bool = False
    script: str = ""

    @classmethod
    def of(cls, command: str, inputs: Sequence[Input], options: Options, host: Host, **more: Any) -> Job:
        """Return the job for `inputs` of any role. Each supporting one joins those in the option of its role."""
        given = [as_input(source, role) for role in SUPPORTING_ROLES for source in options.values[role] or ()]
        supporting = given + [item for item in inputs if item.role not in MAIN_ROLES]
        for item in supporting:
            if item.role not in options_of(command):
                raise OptionError(f"A {command} takes no input with the role {item.role}. Leave it out.")
        if options.grid.replace is not None:
            options = options.changed(replace=[as_input(source, "boundary") for source in options.grid.replace])
        main = tuple(item for item in inputs if item.role in MAIN_ROLES)
        return cls(command, main, options, host, **more).with_supporting(supporting)

    @property
    def supporting(self) -> list[Input]:
        """The supporting inputs, role by role."""
        values = self.options.values
        return [item for role in SUPPORTING_ROLES for item in values[role] or ()]

    def with_supporting(self, inputs: Sequence[Input]) -> Job:
        """Return the job with these supporting `inputs` in place of its own."""
        return self.changed(
            **{role: [item for item in inputs if item.role == role] or None for role in SUPPORTING_ROLES}
        )

    def changed(self, **values: Any) -> Job:
        """Return the job with other `values` for some options."""
        return replace(self, options=self.options.changed(**values))

    def settings(self, name: Callable[[Any], Any] | None = None) -> dict[str, Any]:
        """Return every option that bears on the results, by key, in JSON's types.

        Sources are called by their `name`, or else as they were given.
        """
        options, name = self.options, name or plain
        groups = [options.read, options.terrain, options.grid, options.method, options.test, options.checks]
        if options.checks.dem is not None:
            groups = [options.checks, options.read]
        taken, settings = options_of(self.command), {}
        for key, value in (entry for group in groups for entry in vars(group).items() if entry[0] in taken):
            if key not in _SOURCE_KEYS or value is None:
                settings[key] = option_value(key, value)
            elif isinstance(value, list) and not (key in POLYGON_ROLES and len(value) == 1):
                settings[key] = [name(source) for source in value]
            else:
                settings[key] = name(value[0] if isinstance(value, list) else value)
        return settings

    def input_records(self) -> list[dict[str, Any]]:
        """Return the name, role and settings of every input, in JSON's types."""
        return [plain(input_record(item, self.host.name_of(item))) for item in (*self._named, *self.supporting)]

    def tags(self) -> dict[str, str]:
        """Return the tags that say how a raster was made. They name no folder, since a DEM is handed on."""
        return {
            "TIFFTAG_SOFTWARE": self.host.software,
            "RBFPU_FORMAT": str(TAG_FORMAT),
            "RBFPU_INPUTS": json.dumps([self.host.name_of(item) for item in self._named]),
            "RBFPU_SETTINGS": json.dumps(self.settings(self.host.name_of)),
            "RBFPU_INPUT_SETTINGS": json.dumps(self.input_records()),
        }

    @property
    def _named(self) -> list[Input]:
        """The DEM that is filled, if any, and the main inputs."""
        return [*([] if self.raster is None else [Input(self.raster)]), *self.inputs]


def unused_options(job: Job, roles: Collection[str], id_labels: Collection[str]) -> list[Notice]:
    """Return a note for each option that was given, but can have no effect.

    An option's declaration lists its *needs*, of which the job must meet one. A need is an output, a flag, a method, a
    role, or one of `_LACKS`. `roles` are those that the data was found to have, and `id_labels` are what its layers
    call a feature.
    """
    options = job.options
    facts = {
        "drainage": options.terrain.drainage,
        "compare": options.test.compare,
        f"method {options.method.method}": True,
        "shoreline": "shoreline" in roles or options.terrain.shoreline,
        "an outline": not options.grid.extrapolate,
        "contours among the inputs": options.method.method == "auto" and {"contours", "bands"}.intersection(roles),
        "held-out data": options.checks.checkpoints is None,
        "an existing DEM": job.raster is not None or options.grid.base is not None,
        "a point cloud": "point" in id_labels,
        "a table": {"row", "point"}.intersection(id_labels),
    }
    met = {need for need, holds in facts.items() if holds} | options.output.wanted.keys()
    notices = []
    for key in options.given:
        needs = DECLARED[key].metadata["needs"]
        if needs and met.isdisjoint(needs):
            mentions = [Mention(*need.split(" ", 1)) for need in needs if need != "compare"]
            lack = _LACKS.get(needs[0]) or "without " + join(" or ", mentions)
            message = Message("{option} has no effect {lack}.", option=Mention(key), lack=lack)
            notices.append(Notice("no_effect", message, warning=False))
    return notices


def option_value(key: str, value: Any) -> Any:
    """Return an option's value in JSON's types, so that ``resolution=2`` and ``--resolution 2`` are one setting."""
    value = plain(value)
    return float(value) if DECLARED[key].metadata.get("type") is float and isinstance(value, int) else value


def plain(value: Any) -> Any:
    """Return `value` in the types that strict JSON has: NaN becomes None, and data in memory the name of its type."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Input):
        is_path = isinstance(value.source, (str, os.PathLike))
        return plain(value.source) if is_path else f"<{type(value.source).__name__}>"
    if isinstance(value, Notice):
        return plain(vars(value) | {"places": value.places[:PLACES_IN_SUMMARY]})
    if isinstance(value, Message):
        return str(value)
    if value is None or isinstance(value, (str, int)):
        return value
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    if hasattr(value, "to_string") and hasattr(value, "is_geographic"):  # a CRS
        return value.to_string()
    if is_dataclass(value) and not isinstance(value, type):
        return plain(asdict(value))
    if getattr(value, "shape", None) == ():  # a NumPy scalar
        return plain(value.item())
    return f"<{type(value).__name__}>"
