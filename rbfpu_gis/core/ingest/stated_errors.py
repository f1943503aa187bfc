"""The standard errors that the user states for an input's heights, with the settings `error` and `error_field`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..options.inputs import InputOptions
from ..runtime.errors import InputError
from ..runtime.notices import Notice
from .heights import RawLayer, parse_numbers
from .heights.names import find_name
from .heights.sentinels import find_sentinels
from .heights.source import listed


def with_errors(raw: RawLayer, options: InputOptions) -> tuple[RawLayer, list[Notice]]:
    """Return the layer with its `errors` set, in the DEM's height unit, and a warning if some features have none.

    The field of the errors is removed from the layer, so that it cannot be taken for the heights.
    """
    scale = abs(options.z_scale)
    if options.error_field is None:
        if options.error is None:
            return raw, []
        return replace(raw, errors=np.full(len(raw.ids), options.error * scale)), []
    field = find_name(options.error_field, raw.fields)
    if field is None:
        raise InputError(
            f"{raw.name} has no field {options.error_field} for its error-field. Its fields are: {listed(raw.fields)}."
        )
    errors = parse_numbers(raw.fields[field], f"{raw.name}, field {field}", options.decimal)
    is_blank = ~np.isfinite(errors) | find_sentinels(errors, options.nodata)
    if is_blank.all():
        raise InputError(f"{raw.name}: the error-field {field} holds no numbers. Name another, or give error instead.")
    if len(negative := np.flatnonzero((errors < 0) & ~is_blank)):
        raise InputError(
            f"{raw.name} {raw.id_label} {raw.ids[negative[0]]} has the error {errors[negative[0]]:g} in {field}, but "
            "a standard error cannot be negative. Correct it, or, if it means unknown, give it as nodata."
        )
    notices = []
    if options.error is None and (count := int(is_blank.sum())):
        message = (
            f"{raw.name}: {count} of {len(errors)} {raw.id_label}s have no error in {field}, and are weighted as "
            "data without a stated error. Give this input an error as well, to fill the blanks."
        )
        notices.append(Notice("missing_error", message, count=count))
    errors = np.where(is_blank, np.nan if options.error is None else options.error, errors) * scale
    fields = {name: values for name, values in raw.fields.items() if name != field}
    return replace(raw, fields=fields, errors=errors), notices
