"""The layers import only downwards, and what QGIS loads needs nothing but NumPy and SciPy."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import rbfpu_gis

PACKAGE = Path(rbfpu_gis.__file__).parent
MODULES = sorted(PACKAGE.rglob("*.py"))
CORE = (
    "runtime",
    "options",
    "rbf",
    "geometry",
    "crs",
    "ingest",
    "screening",
    "constraints",
    "refinement",
    "hydrology",
    "dem",
    "blocks",
    "voids",
    "validation",
)
#: From the bottom up.
LAYERS = [
    *(f"core/{name}" for name in CORE),
    "core",
    "errors",
    "report",
    "pipeline",
    "io",
    "api",
    "cli",
    "__main__",
    "__init__",
]
SHARED_WITH_QGIS = ("__init__", "errors", "core", "report", "pipeline")
HEAVY = {"rasterio", "geopandas", "pandas", "pyogrio", "pyproj", "shapely", "laspy", "numba", "llvmlite", "distributed"}


def name_of(path):
    return path.relative_to(PACKAGE).with_suffix("").as_posix()


def imports(path):
    """Each imported module's full name, and whether the import was relative."""
    parent = ".".join(path.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"), feature_version=(3, 10))):
        if isinstance(node, ast.Import):
            yield from ((alias.name, False) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), parent)
            yield from ((f"{module}.{alias.name}", node.level > 0) for alias in node.names)


def rank(name):
    return next(index for index, layer in enumerate(LAYERS) if f"{name}/".startswith(f"{layer}/"))


def loaded_by(code):
    script = f"import sys\ntry:\n    {code}\nexcept SystemExit:\n    pass\nprint(*sys.modules, file=sys.stderr)"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "rbfpu_gis" in run.stderr.split()
    return {name.partition(".")[0] for name in run.stderr.split()}


def test_imports_are_relative_and_point_down():
    wrong = [
        (name_of(path), module)
        for path in MODULES
        for module, is_relative in imports(path)
        if module.startswith("rbfpu_gis") and not module.endswith(".__version__")
        if not is_relative or rank("/".join(module.split(".")[1:])) > rank(name_of(path))
    ]
    assert wrong == []


def test_the_code_shared_with_qgis_needs_only_numpy_and_scipy():
    def allowed(name):
        optional = {"numba", "llvmlite"} if name.startswith("core/rbf/backend/") else set()
        optional |= {"threadpoolctl"} if name == "core/runtime/parallel" else set()
        return {"numpy", "scipy", "rbfpu_gis", *optional, *sys.stdlib_module_names} - {"pickle", "multiprocessing"}

    wrong = [
        (name_of(path), module)
        for path in MODULES
        if name_of(path).split("/")[0] in SHARED_WITH_QGIS
        for module, _ in imports(path)
        if module.partition(".")[0] not in allowed(name_of(path))
    ]
    assert wrong == []


def test_the_optional_extras_load_only_when_they_are_used():
    assert not loaded_by("import rbfpu_gis.core.dem.plan, rbfpu_gis.core.rbf.model") & (HEAVY | {"threadpoolctl"})


def test_importing_the_package_loads_no_library():
    assert not loaded_by("import rbfpu_gis") & (HEAVY | {"numpy", "scipy"})


@pytest.mark.parametrize("words", [["--help"], ["--version"], ["dem", "-h"], ["batch", "-h"], ["validate", "-h"]])
def test_help_loads_no_numpy(words):
    assert "numpy" not in loaded_by(f"from rbfpu_gis.cli import main; main({words})")


def test_a_dem_from_a_table_loads_no_vector_library(survey, tmp_path):
    loaded = loaded_by(f"import rbfpu_gis; rbfpu_gis.make_dem({str(survey)!r}, {str(tmp_path / 'dem.tif')!r})")
    assert not loaded & {"geopandas", "pyogrio", "shapely", "distributed", "xarray", "tqdm"}


def test_every_public_name_is_there_and_documented():
    assert all(getattr(rbfpu_gis, name).__doc__ for name in rbfpu_gis.__all__)
    assert callable(rbfpu_gis.batch) and callable(rbfpu_gis.validate)
    with pytest.raises(AttributeError):
        _ = rbfpu_gis.make_dtm
