"""The rbfpu command: its parser, and how errors and signals end it. The subcommands are in `commands`."""

from __future__ import annotations

import argparse
import atexit
import gc
import os
import re
import sys
from collections.abc import Sequence

from .. import __version__
from ..core.runtime.errors import OptionError, RbfpuError
from .commands import add_batch, add_dem, add_fill, add_validate
from .console import exit_status, interruptible, printable, was_interrupted

FAILED, WRONG_CALL = 1, 2
#: New objects between garbage collections, instead of Python's 700. Our memory is in arrays, which make no cycles.
_YOUNG_OBJECTS = 200_000
#: The negative numbers that argparse would take for flags, such as -1.5e6, -20. and -inf.
_NEGATIVE = re.compile(r"-(\d+\.|(\d+\.?\d*|\.\d+)[eE][-+]?\d+|(?i:inf(inity)?))")


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="rbfpu",
        description="Make elevation models from contour lines and survey points.",
        epilog="Start with: rbfpu dem contours.shp -o dem.tif. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"rbfpu {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, title="commands", metavar="COMMAND")
    for add in (add_dem, add_fill, add_validate, add_batch):
        add(subparsers)
    for subparser in subparsers.choices.values():
        subparser.allow_abbrev = False  # a script that shortened a flag would break when another is added
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    words = sys.argv[1:] if argv is None else argv
    if argv is None:
        # The process is ours. Searching the libraries' objects for cycles, as they load and at exit, is slow.
        gc.set_threshold(_YOUNG_OBJECTS)
        atexit.register(gc.freeze)
    # A word that starts with a space is never a flag, and float() ignores the space.
    arguments = build_parser().parse_args([f" {word}" if _NEGATIVE.fullmatch(word) else word for word in words])
    with interruptible():
        try:
            return int(arguments.run(arguments))
        except BaseException as error:
            # An interrupt that lands in an import or in compiled code may come out as any other error.
            if was_interrupted() or isinstance(error, KeyboardInterrupt):
                return _fail("Interrupted. No partial file is left.", exit_status())
            if isinstance(error, RbfpuError):
                return _fail(f"error: {error}", WRONG_CALL if isinstance(error, OptionError) else FAILED)
            if isinstance(error, MemoryError):
                return _fail("error: Out of memory. Give fewer --threads, or split the data into parts.", FAILED)
            if isinstance(error, BrokenPipeError):  # whoever read the JSON has gone; the flush at exit would fail too
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                return FAILED
            raise


def _fail(message: str, status: int) -> int:
    print(printable(message), file=sys.stderr)
    return status
