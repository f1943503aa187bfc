"""The report: one HTML page that needs no other file, no network and no script."""

from .page import Report, render

__all__ = ["Report", "render"]
