"""The log of one run, in the dialog's terms and with the units of the DEM."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from rbfpu_gis.core.runtime.feedback import Feedback
from rbfpu_gis.core.runtime.notices import Notice

from .wording import in_dialog_terms


class Log:
    """Wraps QGIS's feedback. `units` has the symbols of "length" and "height", once the DEM's CRS is known."""

    def __init__(self, feedback: Any) -> None:
        self._qgis = feedback
        self.progress = Feedback(lambda done: feedback.setProgress(100 * done), feedback.isCanceled, self.step)
        self.units: dict[str, str] = {}

    def worded(self, source: object) -> str:
        """Return the text of a message, an error or a notice as the user is to see it."""
        return in_dialog_terms(source, self.units)

    def step(self, message: str) -> None:
        """Say what is being done now."""
        self._qgis.setProgressText(self.worded(message))

    def info(self, message: str) -> None:
        self._qgis.pushInfo(self.worded(message))

    def report(self, notices: Iterable[Notice]) -> None:
        """Show notices."""
        for notice in notices:
            (self._qgis.pushWarning if notice.warning else self._qgis.pushInfo)(self.worded(notice))

    def table(self, rows: Sequence[Sequence[str]], headings: Sequence[str] = ()) -> None:
        """Show rows that each have a name and then figures, with `headings` if there are several figures.

        The log wraps its lines, so columns cannot be made with spaces. Before QGIS 3.36 it takes only plain text.
        """
        lines, cells = [], []
        for name, *figures in rows:
            named = map(" ".join, zip(headings, figures, strict=True)) if headings else figures
            lines.append(f"{name}: {', '.join(named)}")
            cells.append([name, *figures])
        if not hasattr(self._qgis, "pushFormattedMessage"):
            self._qgis.pushInfo("\n".join(lines))
            return
        style = f'align="{"right" if headings else "left"}" style="white-space: nowrap"'
        html = "".join(f"<th {style}>{escape(title)}</th>" for title in headings)
        html = f"<tr><th></th>{html}</tr>" if headings else ""
        for name, *figures in cells:
            html += f'<tr><td style="white-space: nowrap">{escape(name)}</td>'
            html += "".join(f"<td {style}>{escape(figure)}</td>" for figure in figures) + "</tr>"
        self._qgis.pushFormattedMessage(f'<table cellpadding="3">{html}</table>', "\n".join(lines))
