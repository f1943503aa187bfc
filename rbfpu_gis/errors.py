"""The errors and the warning that the package raises."""

from .core.runtime.errors import Cancelled, DataWarning, InputError, LimitError, OptionError, OutputError, RbfpuError

__all__ = ["Cancelled", "DataWarning", "InputError", "LimitError", "OptionError", "OutputError", "RbfpuError"]
