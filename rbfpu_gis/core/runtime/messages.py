"""Messages that name options by key, so that each front end can word them in its own terms.

A template names an option as ``[[z_field]]``, or with a value as ``[[source_crs local]]``. A `Message` is a string
that shows these as the command's flags. The QGIS plugin shows the same message with the labels of its dialog.

>>> advice = Message("{name} has no heights. Try [[z_field {field}]].", name="a.shp", field="ELEV")
>>> print(advice)
a.shp has no heights. Try --z-field ELEV.

Give a `Message` to an error or a `Notice` in place of a string. Text that names no option can stay a plain string.

The template must be a string literal, never an f-string. Pass file names, field values and numbers as keywords,
which fill the braces as in `str.format`. They are never searched for keys, so they are never reworded.

To put one message inside another, pass it, or the error that holds it, as a keyword. ``+`` and `join` work too.
An f-string, `str` and the string methods return plain text, in which the plugin would show the flags.

>>> Message("The checkpoints cannot be used. {reason}", reason=ValueError(advice)).template
'The checkpoints cannot be used. a.shp has no heights. Try [[z_field ELEV]].'
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from string import Formatter
from typing import Any

#: An option in a template. The groups are its key and, if it has one, its value.
_OPTION = re.compile(r"\[\[([a-z_]+)(?: (.+?))?\]\]")


@dataclass(frozen=True)
class Mention:
    """An option that a message names, with the value that the message suggests for it, if any.

    With `as_keyword`, the command and Python show the Python keyword (z_field) instead of the flag (--z-field).
    """

    key: str
    value: str = ""
    as_keyword: bool = False

    @property
    def key_and_value(self) -> str:
        """The text between the brackets of a template, such as "source_crs local"."""
        return f"{self.key} {self.value}" if self.value else self.key

    def __str__(self) -> str:
        if self.key == "validate":  # This one names a command.
            return "rbfpu validate"
        name = self.key if self.as_keyword else flag_of(self.key)
        return f"{name} {self.value}" if self.value else name


@dataclass(frozen=True)
class Unit(Mention):
    """The place after a number for its unit, with the key "length" or "height". Only the plugin fills it in."""

    def __str__(self) -> str:
        return ""


class Message(str):
    """Text for the user that remembers which of its words are options. The module's docstring shows its use."""

    #: The text in order, as plain strings and the options between them.
    parts: tuple[str | Mention, ...]

    def __new__(cls, template: str, /, **values: Any) -> Message:
        parts: list[str | Mention] = []
        position = 0
        for match in _OPTION.finditer(template):
            parts += _fill(template[position : match.start()], values)
            parts.append(Mention(match[1], (match[2] or "").format(**values)))
            position = match.end()
        return _from_parts([*parts, *_fill(template[position:], values)])

    @property
    def template(self) -> str:
        """The text with its values filled in and its options written as ``[[key]]``."""
        return self.worded(lambda mention: f"[[{mention.key_and_value}]]")

    def worded(self, word: Callable[[Mention], str]) -> str:
        """Return the text with each option written as the function `word` writes it."""
        return "".join(word(part) if isinstance(part, Mention) else part for part in self.parts)

    def renamed(self, keys: Mapping[str, str]) -> Message:
        """Return the message with other options in place of those in `keys`, such as {"crs": "checkpoint_crs"}.

        Either side may have a value after the key. An entry for "source_crs local" wins over one for "source_crs".
        """

        def rename(mention: Mention) -> Mention:
            key, _, value = keys.get(mention.key_and_value, keys.get(mention.key, mention.key)).partition(" ")
            return replace(mention, key=key, value=value or mention.value)

        return _from_parts(rename(part) if isinstance(part, Mention) else part for part in self.parts)

    def __add__(self, other: str) -> Message:
        return join("", (self, other))

    def __radd__(self, other: str) -> Message:
        return join("", (other, self))

    def __reduce__(self) -> tuple[Any, ...]:
        # Copies, and messages that come back from Dask workers, are rebuilt from the parts and so keep their keys.
        return _from_parts, (self.parts,)


def flag_of(key: str) -> str:
    """Return the command's flag for an option's key."""
    return "--" + key.replace("_", "-")


def keyword(key: str) -> Mention:
    """Return a value for a `Message` that names an option by its Python keyword instead of its flag."""
    return Mention(key, as_keyword=True)


def as_length(value: float, style: str = ".6g") -> Message:
    """Return a distance on the map as text in this format `style`, with a place for its unit."""
    return _from_parts([format(value, style), Unit("length")])


def as_height(value: float, style: str = ".6g") -> Message:
    """Return a height, or a difference of heights, as text in this format `style`, with a place for its unit."""
    return _from_parts([format(value, style), Unit("height")])


def message_of(source: object) -> Message:
    """Return the message of an error, a notice or a string, with any keys that it has."""
    if isinstance(source, BaseException) and len(source.args) == 1 and isinstance(source.args[0], Message):
        return source.args[0]
    text = source if isinstance(source, (str, Mention)) else str(source)
    return text if isinstance(text, Message) else _from_parts([text])


def join(separator: str, items: Iterable[object]) -> Message:
    """Join messages, errors, mentions and plain strings as `str.join` would, and keep their keys."""
    parts = [part for item in items for part in (separator, *message_of(item).parts)]
    return _from_parts(parts[1:])


def _from_parts(parts: Iterable[str | Mention]) -> Message:
    kept = tuple(part for part in parts if part)
    message = str.__new__(Message, "".join(map(str, kept)))
    message.parts = kept
    return message


def _fill(text: str, values: Mapping[str, Any]) -> Iterator[str | Mention]:
    """Yield the parts of a stretch of template that names no option, with its braces filled from `values`."""
    formatter = Formatter()
    for literal, name, specification, conversion in formatter.parse(text):
        yield literal
        if name is not None:
            value = formatter.convert_field(formatter.get_field(name, (), values)[0], conversion)
            yield from message_of(format(value, specification) if specification else value).parts
