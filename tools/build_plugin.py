"""Build the QGIS plugin's zip. The same sources always give the same bytes.

Usage: python tools/build_plugin.py [FOLDER]
"""

from __future__ import annotations

import argparse
import configparser
import re
import runpy
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
#: The plugin's folder in a QGIS profile, and so its package's name.
PLUGIN = "rbfpu"
#: What the plugin shares with the command line. It becomes rbfpu.rbfpu_gis, apart from any installed rbfpu_gis.
SHARED = ("__init__.py", "errors.py", "core", "report", "pipeline")
#: All other files of core/rbf/backend are for Numba, which crashes in QGIS.
NUMPY_BACKEND = ("__init__.py", "numpy_backend.py", "numpy_matrices.py", "numpy_sectors.py")
#: The learned correction's weights, which are the only shared file that is not Python.
WEIGHTS = "rbfpu_gis/core/refinement/weights.npz"


def contents(root: Path = ROOT) -> dict[str, bytes]:
    """Each file of the plugin's folder, by its path there."""
    plugin, package = root / "qgis_plugin", root / "rbfpu_gis"
    files = {name: _text(root / name) for name in ("metadata.txt", "LICENSE")}
    files["icon.png"] = (plugin / "icon.png").read_bytes()
    manual = runpy.run_path(str(ROOT / "tools" / "plugin_manual.py"))["manual"]
    files |= {f"help/{name}": content for name, content in manual(root / "docs").items()}
    for path in plugin.glob("*.py"):
        # The sources name the shared code as it is installed, so that a type checker can follow them.
        files[path.name] = re.sub(rb"(?m)^( *from )(rbfpu_gis\b)", rb"\1.\2", _text(path))
    for part in (package / name for name in SHARED):
        for path in part.rglob("*.py") if part.is_dir() else [part]:
            backend = package / "core" / "rbf" / "backend"
            if backend not in path.parents or path.relative_to(backend).as_posix() in NUMPY_BACKEND:
                files[path.relative_to(root).as_posix()] = _text(path)
    files[WEIGHTS] = (root / WEIGHTS).read_bytes()
    return files


def version_of(files: dict[str, bytes]) -> str:
    """The version, which metadata.txt and the package must agree on."""
    metadata = configparser.ConfigParser()
    metadata.read_string(files["metadata.txt"].decode())
    version = metadata["general"]["version"]
    if f'__version__ = "{version}"'.encode() not in files["rbfpu_gis/__init__.py"]:
        sys.exit(f"metadata.txt has the version {version}, and rbfpu_gis/__init__.py another. Make them agree.")
    return version


def build(folder: Path) -> Path:
    files = contents()
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{PLUGIN}-{version_of(files)}.zip"
    partial = path.with_suffix(".partial")
    with zipfile.ZipFile(partial, "w") as archive:
        for name in sorted(files):
            entry = zipfile.ZipInfo(f"{PLUGIN}/{name}", date_time=(1980, 1, 1, 0, 0, 0))
            entry.create_system, entry.external_attr = 3, 0o100644 << 16  # a plain file, as Unix describes it
            archive.writestr(entry, files[name], zipfile.ZIP_DEFLATED)
    return partial.replace(path)


def _text(path: Path) -> bytes:
    return path.read_bytes().replace(b"\r\n", b"\n")  # a checkout on Windows may have either


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Build the QGIS plugin's zip.")
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "dist", help="where to put it (default: dist)")
    print(build(parser.parse_args().folder))
