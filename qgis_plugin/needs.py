"""What the plugin needs of QGIS's Python, and how to mend it where that is missing."""

from __future__ import annotations

import re
import sys
from importlib import import_module

PYTHON = (3, 10)
LIBRARIES = {"NumPy": (1, 24), "SciPy": (1, 10)}
#: SciPy loads these only on demand, and a broken installation may import without them.
SCIPY_PARTS = ("interpolate", "linalg", "ndimage", "sparse", "sparse.csgraph", "sparse.linalg", "spatial", "special")

_CURES = {
    "win32": "Run OSGeo4W Setup and select python3-{0}, or in the OSGeo4W Shell run: python -m pip install {0}",
    "darwin": "Install a current QGIS from qgis.org, or add {0} with the package manager that your QGIS came from",
    "linux": "Install your system's package, for example: sudo apt install python3-{0}",
}


def python_problem() -> str | None:
    """Why none of the other modules can be imported, if that is so."""
    if tuple(sys.version_info[:2]) >= PYTHON:
        return None
    return (
        f"RBF-PU DEM needs Python {_dotted(PYTHON)} or later, and this QGIS runs on {_dotted(sys.version_info[:2])}. "
        "Install a current QGIS, which brings a newer Python."
    )


def library_problem() -> str | None:
    """Why the algorithms, which can be listed without NumPy and SciPy, cannot run."""
    for title, least in LIBRARIES.items():
        try:
            version = import_module(title.lower()).__version__
            for part in SCIPY_PARTS if title == "SciPy" else ():
                import_module(f"scipy.{part}")
        except Exception as error:  # A module that was compiled for another NumPy raises all kinds.
            found = f"cannot import it ({error})"
        else:
            if tuple(int(part) for part in re.findall(r"\d+", version)[:2]) >= least:
                continue
            found = f"has {version}"
        cure = _CURES.get(sys.platform, _CURES["linux"]).format(title.lower())
        return (
            f"RBF-PU DEM needs {title} {_dotted(least)} or later, and this QGIS {found}.\n{cure}\n"
            "Then restart QGIS. If no such version is on offer, install a current QGIS."
        )
    return None


def _dotted(version: tuple) -> str:
    return ".".join(map(str, version))
