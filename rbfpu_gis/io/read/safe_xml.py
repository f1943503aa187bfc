"""Walking through an XML file within fixed limits. No entity is expanded, and no other file or address is opened."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from xml.parsers import expat  # nosec B407 - the handlers below refuse every entity

from ...core.runtime.errors import InputError, LimitError
from ...core.runtime.feedback import SILENT, Feedback
from .decoding import find_encoding, text_blocks

#: Greatest size of a file in bytes, which holds a TIN of some twenty million faces. It bounds the memory needed.
MAX_BYTES = 2_000_000_000
#: Greatest nesting of elements. LandXML and GPX need fewer than ten levels.
MAX_DEPTH = 64
#: Greatest number of characters from one tag to the next, which is enough for a list of a million points.
MAX_TEXT = 64_000_000

#: Takes the names of the open elements from the root down, their attributes, and the text of the innermost.
Visitor = Callable[[list[str], list[dict[str, str]], str], None]


def walk(path: Path, name: str, encoding: str | None, visit: Visitor, feedback: Feedback = SILENT) -> None:
    """Call `visit` at the end of each element. Names are passed without their namespace prefix.

    A `ValueError` from `visit` becomes an `InputError` that names the line.
    """
    if (size := path.stat().st_size) > MAX_BYTES:
        raise LimitError(f"{name} has {size / 1e9:.1f} GB, and XML is read up to {MAX_BYTES / 1e9:g} GB. Split it.")
    tags: list[str] = []
    attributes: list[dict[str, str]] = []
    texts: list[list[str]] = []
    since_tag = done = 0

    def start(tag: str, values: dict[str, str]) -> None:
        nonlocal since_tag
        if len(tags) == MAX_DEPTH:
            raise LimitError(f"{name} nests its elements more than {MAX_DEPTH} deep. Export it again.")
        tags.append(tag.rpartition(":")[2])
        attributes.append(values)
        texts.append([])
        since_tag = 0

    def end(_: str) -> None:
        nonlocal since_tag
        visit(tags, attributes, "".join(texts.pop()))
        del tags[-1], attributes[-1]
        since_tag = 0

    def characters(piece: str) -> None:
        # The white space between a million elements is not worth keeping.
        if texts[-1] or not piece.isspace():
            texts[-1].append(piece)

    def refuse_entity(entity: str, *_: object) -> None:
        raise InputError(
            f"{name} has the XML entity {entity}. Entities are never expanded, since they can read other files or "
            "fill the memory. Export the file without a DOCTYPE."
        )

    parser = expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, characters
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse_entity
    try:
        for block in text_blocks(path, name, find_encoding(path, encoding)[0]):
            since_tag, done = since_tag + len(block), done + len(block)
            parser.Parse(block.rstrip("\x1a"), False)  # DOS ends a file with Ctrl-Z.
            if since_tag > MAX_TEXT:
                raise LimitError(f"{name} has an element of more than {MAX_TEXT:,} characters. Split it.")
            feedback.report(min(done / max(size, 1), 1.0))
        parser.Parse("", True)
    except expat.ExpatError as error:
        raise InputError(f"{name} is cut short or is not well-formed XML ({error}). Copy or export it again.") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{name}, line {parser.CurrentLineNumber}: {error}") from None
