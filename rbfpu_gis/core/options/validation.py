"""Options that say what a DEM is tested against."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

from ..runtime.errors import OptionError
from ..runtime.messages import Message
from .declare import invalid, option, require_choice, require_count, require_positive

#: The values of the option `holdout`: the kinds of data that can be held out of the fit and then predicted.
HOLDOUTS = ("auto", "levels", "lines", "blocks", "points")

_option = partial(option, commands=("validate",))


@dataclass(frozen=True)
class ValidationOptions:
    """The options that say which data is held out, and which methods are tested."""

    holdout: str = _option(
        "auto",
        "what to hold out: every second contour level, whole lines, square blocks or single points "
        "(default: what suits the data)",
        choices=HOLDOUTS,
    )
    block_size: float | None = _option(
        None, "hold out blocks of this side (default: as wide as the gaps in the data)", type=float, metavar="D"
    )
    seed: int = _option(
        0, "another number holds out other data (default: 0)", needs=("held-out data",), type=int, metavar="N"
    )
    compare: bool = _option(False, "test auto, bloocv, fixed and a linear TIN side by side", action="store_true")

    def __post_init__(self) -> None:
        require_choice("holdout", self.holdout, HOLDOUTS)
        require_positive("block_size", self.block_size)
        require_count("seed", self.seed, least=0)
        if self.block_size is not None and self.holdout not in ("auto", "blocks"):
            raise invalid("block_size", f"goes with holdout blocks, not {self.holdout}.")


@dataclass(frozen=True)
class CheckpointOptions:
    """The checkpoints, which are independent heights to test against, the options for reading them, and any DEM.

    An option that is None is taken from the inputs, except that their layer and condition never apply to checkpoints.
    """

    dem: Any = _option(None, "test this existing DEM against the checkpoints, and make none", metavar="RASTER")
    checkpoints: Any = _option(
        None, "test against these heights instead of holding data out; repeatable", action="append", metavar="FILE"
    )
    checkpoint_z_field: Any = _option(
        None, "the checkpoints' height field (default: as for the inputs)", metavar="NAME"
    )
    checkpoint_columns: Any = _option(
        None, "the checkpoints' column order (default: as for the inputs)", metavar="COLUMNS"
    )
    checkpoint_crs: Any = _option(None, "the checkpoints' CRS (default: their own, or else the inputs')", metavar="CRS")
    checkpoint_layer: Any = _option(None, "the checkpoints' layer or sheet (default: all)", metavar="NAME")
    checkpoint_where: str | None = _option(None, "keep the checkpoints that match this SQL condition", metavar="SQL")
    checkpoint_depth: Any = _option(
        None, "whether the checkpoints are depths (default: as the inputs)", choices=("yes", "no")
    )
    checkpoint_z_scale: float | None = _option(
        None, "multiply the checkpoints' heights by this (default: as the inputs')", type=float, metavar="F"
    )
    checkpoint_z_offset: float | None = _option(
        None, "add this to the checkpoints' heights (default: as the inputs')", type=float, metavar="D"
    )

    def __post_init__(self) -> None:
        if self.checkpoint_depth is not None and not isinstance(self.checkpoint_depth, bool):
            require_choice("checkpoint_depth", self.checkpoint_depth, ("yes", "no"))
            object.__setattr__(self, "checkpoint_depth", self.checkpoint_depth == "yes")
        if self.dem is not None and self.checkpoints is None:
            raise OptionError(Message("[[dem]] can only be tested against independent heights. Give [[checkpoints]]."))
        given = [name for name, value in vars(self).items() if value is not None]
        if given and self.checkpoints is None:
            raise invalid(given[0], "says how to read checkpoints, but none are given.")
