"""The QGIS plugin: a Processing provider on the engine and the terrain code of rbfpu_gis.

This file, plugin.py and needs.py must load on any Python that QGIS comes with, so that they can say what is missing.
"""

from typing import Any


def classFactory(iface: Any) -> Any:
    """The entry point that QGIS calls."""
    from .plugin import Plugin

    return Plugin(iface)
