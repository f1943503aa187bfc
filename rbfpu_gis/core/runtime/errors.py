"""The errors and the warning that the package raises. Each message names the cause and the cure."""


class RbfpuError(Exception):
    """Base of every error that the package raises on purpose."""


class OptionError(RbfpuError, ValueError):
    """An option has a value that cannot be used, whatever the data."""


class InputError(RbfpuError, ValueError):
    """The data cannot be read, or can be read in more than one way."""


class LimitError(InputError):
    """The request is beyond a documented limit."""


class OutputError(RbfpuError, OSError):
    """A result cannot be written."""


class RunError(RbfpuError):
    """The work cannot go on for a reason that is no fault of an input, so a batch need not try its other inputs."""


class ScratchError(OutputError, RunError):
    """A job's temporary files cannot be written."""


class Cancelled(RbfpuError):
    """The caller's ``cancel`` callback asked the job to stop."""


class DataWarning(UserWarning):
    """Something in the data is suspicious, or was left out."""
