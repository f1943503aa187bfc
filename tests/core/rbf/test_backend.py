import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis import RBFPU, OptionError
from rbfpu_gis.core.options.surface import METHODS, SHAPE_KERNELS
from rbfpu_gis.core.rbf import backend as backends
from rbfpu_gis.core.rbf.backend import choose_backend, numba_backend, numpy_backend
from rbfpu_gis.core.rbf.kernels import Kernel, radial

BACKENDS = pytest.mark.parametrize("backend", [numpy_backend, numba_backend], ids=["numpy", "numba"])


@BACKENDS
@pytest.mark.parametrize("name", SHAPE_KERNELS)
def test_rippas_formula_is_really_leaving_each_point_out(backend, name):
    rng = np.random.default_rng(0)
    nodes, values, shapes, sizes = rng.random((13, 2)), rng.random(13), np.array([1.5, 4.0]), np.array([5, 10, 13])

    def left_out(shape, size, point):
        rest = np.delete(np.arange(size), point)
        kernel = radial(Kernel.shaped(name, 1).code, shape**2 * ((nodes[:, None] - nodes) ** 2).sum(axis=2), 0, 0)
        return abs(values[point] - kernel[point, rest] @ np.linalg.solve(kernel[np.ix_(rest, rest)], values[rest]))

    expected = [[max(left_out(shape, size, point) for point in range(size)) for size in sizes] for shape in shapes]
    found = backend.leave_one_out_errors(name, nodes[None], np.zeros((1, 13)), values[None], shapes, sizes[None])
    np.testing.assert_allclose(found[0], expected, rtol=1e-7)


@BACKENDS
def test_blocks_before_a_breakdown_still_count(backend):
    nodes, noise = np.random.default_rng(1).random((1, 8, 2)), np.where(np.arange(8) == 5, -2.0, 0.0)[None]
    found = backend.leave_one_out_errors("imq", nodes, noise, np.ones((1, 8)), np.array([3.0]), np.array([[5, 6, 8]]))
    assert np.isnan(found[0, 0]).tolist() == [False, True, True]
    assert np.isnan(backend.solve(Kernel.shaped("imq", 1), nodes, noise, np.ones((1, 8)))).all()


@given(seed=st.integers(0, 999), patches=st.integers(1, 19), size=st.integers(1, 40), power=st.floats(1, 3.2))
def test_the_backends_agree(seed, patches, size, power):
    rng = np.random.default_rng(seed)
    kernel = Kernel.power(np.full(patches, power), rng.uniform(0, 0.05, patches))
    nodes, values = rng.uniform(-0.7, 0.7, (patches, size, 2)), rng.normal(size=(patches, size))
    nugget = rng.uniform(1e-3, 1e-2, (patches, size))
    noise = np.where(rng.random((patches, size)) < 0.1, numpy_backend.PADDING_NOISE, nugget)
    starts = np.concatenate([[0], np.cumsum(rng.integers(0, 20, patches))])
    transforms, offsets = rng.uniform(-1, 1, (patches, 2, 2)), rng.uniform(-0.3, 0.3, (2, starts[-1]))
    calls = {
        "solve": (kernel, nodes, noise, values),
        "evaluate": (kernel, transforms, nodes, values, rng.normal(size=(patches, 3)), starts, offsets),
        "variance": (kernel, transforms, nodes, noise, starts, offsets),
    }
    for name, arguments in calls.items():
        ours, theirs = (getattr(backend, name)(*arguments) for backend in (numpy_backend, numba_backend))
        np.testing.assert_allclose(theirs, ours, rtol=1e-6, atol=1e-6, err_msg=name)
    results = (backend.likelihood(kernel, nodes, noise, nugget, values) for backend in (numpy_backend, numba_backend))
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_allclose(theirs, ours, rtol=1e-5, atol=1e-7 * np.abs(ours).max() + 1e-9)


@given(seed=st.integers(0, 999), patches=st.integers(1, 6), tolerance=st.sampled_from([2.0**-27, 2.0**-5, 0.5]))
def test_the_backends_find_the_same_crossings(seed, patches, tolerance):
    rng = np.random.default_rng(seed)
    segment_starts, starts = (np.append(0, np.cumsum(rng.integers(0, most, patches))) for most in (12, 90))
    # On a coarse lattice, many places lie on a segment or in line with an end, and many segments meet the origin.
    segments, offsets = rng.integers(-4, 5, (segment_starts[-1], 4)) / 4, rng.integers(-8, 9, (2, starts[-1])) / 8
    backwards = segments[:, 0] * segments[:, 3] < segments[:, 1] * segments[:, 2]
    segments[backwards] = segments[backwards][:, [2, 3, 0, 1]]
    bits = np.uint64(1) << rng.integers(0, 64, len(segments)).astype(np.uint64)
    arguments = segment_starts, segments, bits, starts, offsets, tolerance
    np.testing.assert_array_equal(numpy_backend.crossings(*arguments), numba_backend.crossings(*arguments))


@pytest.mark.parametrize("method", METHODS)
def test_the_backends_give_one_surface(monkeypatch, method):
    rng = np.random.default_rng(2)
    points, targets = rng.random((400, 2)), rng.random((300, 2))
    values = np.abs(np.sin(6 * points)).sum(axis=1)
    results = []
    for backend in ("numpy", "numba"):
        monkeypatch.setenv("RBFPU_BACKEND", backend)
        results.append(RBFPU(method).fit(points, values).predict(targets, return_std=True))
    np.testing.assert_allclose(results[0][0], results[1][0], atol=5e-6)
    np.testing.assert_allclose(results[0][1], results[1][1], atol=1e-4)


@pytest.mark.parametrize(
    ("wanted", "cached", "seconds", "dimensions", "chosen"),
    [
        ("", True, 0.1, 2, "numpy"),
        ("", True, 2, 2, "numba"),
        ("", False, 2, 2, "numpy"),
        ("", False, 60, 2, "numba"),
        ("", True, 60, 3, "numpy"),
        ("NumPy", True, 60, 2, "numpy"),
        ("numba", False, 0.1, 2, "numba"),
    ],
)
def test_a_small_job_does_not_wait_for_the_compiler(monkeypatch, wanted, cached, seconds, dimensions, chosen):
    monkeypatch.setenv("RBFPU_BACKEND", wanted)
    monkeypatch.setattr(numba_backend, "is_cached", lambda: cached)
    assert choose_backend(dimensions, seconds) == chosen


def test_the_cache_is_seen_once_it_is_filled(monkeypatch):
    monkeypatch.setenv("RBFPU_BACKEND", "numba")
    RBFPU("fixed").fit([(0, 0), (1, 0), (0, 1)], [1, 2, 3])
    assert numba_backend.is_cached()


def test_an_unknown_backend_is_refused(monkeypatch):
    monkeypatch.setenv("RBFPU_BACKEND", "cuda")
    with pytest.raises(OptionError, match="RBFPU_BACKEND must be"):
        choose_backend(2, 1)


def run_python(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_numpy_takes_over_where_numba_is_missing():
    code = """if True:
        import sys; sys.modules["numba"] = None
        from rbfpu_gis.core.rbf.backend import choose_backend
        print(choose_backend(2, 1000))"""
    assert run_python(code, RBFPU_BACKEND="auto") == ["numpy"]


def test_the_loops_run_where_no_folder_can_be_written():
    code = """if True:
        import tempfile, numpy as np
        def refuse(*_, **__): raise PermissionError
        tempfile.TemporaryFile = refuse  # how Numba tries each folder for its cache
        from rbfpu_gis.core.rbf.backend import numba_backend
        from rbfpu_gis.core.rbf.kernels import Kernel
        system = np.zeros((1, 1, 2)), np.ones((1, 1)), np.full((1, 1), 3.0)
        print(numba_backend.is_cached(), round(numba_backend.solve(Kernel.shaped("imq", 1), *system)[0, 0], 9))"""
    assert run_python(code) == ["False", "1.5"]


def break_numba(monkeypatch, function, wanted="auto"):
    """Make a function of the Numba backend fail, and return the list of its calls."""
    calls = []

    def fail(*arguments):
        calls.append(arguments)
        raise RuntimeError("LLVM gave up\nat length")

    monkeypatch.setenv("RBFPU_BACKEND", wanted)
    monkeypatch.setattr(backends, "_numba_failure", None)
    monkeypatch.setattr(backends, "_WORTH_LOADING", 0)
    monkeypatch.setattr(backends, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(backends if function == "import_module" else numba_backend, function, fail)
    return calls


@pytest.mark.parametrize("function", ["import_module", "is_cached", *backends.Backend._fields])
def test_numpy_takes_over_wherever_numba_fails(monkeypatch, caplog, make, function):
    layers = [make.points(make.scatter(150), make.hills)]
    if function == "crossings":
        layers.append(make.lines([[(10, 10, 5), (90, 80, 9)]]))
    options = {"method": "fixed" if function == "leave_one_out_errors" else "auto", "resolution": 5, "threads": 3}
    monkeypatch.setenv("RBFPU_BACKEND", "numpy")
    expected = make.draw(*layers, with_std=True, **options)
    calls = break_numba(monkeypatch, function)
    dem = make.draw(*layers, with_std=True, **options)
    np.testing.assert_allclose([dem.z, dem.sigma], [expected.z, expected.sigma], atol=1e-3)
    assert 1 <= len(calls) <= options["threads"]
    assert caplog.messages == ["Numba cannot be used (RuntimeError: LLVM gave up), so the slower NumPy is."]
    assert choose_backend(2, 1000) == "numpy"


def test_the_summary_names_the_backend_that_took_over(monkeypatch, make):
    break_numba(monkeypatch, "likelihood")
    assert make.plan(make.points(make.scatter(50), make.hills)).summary["backend"] == "numpy"


@pytest.mark.parametrize("function", ["import_module", "solve"])
def test_a_forced_numba_says_why_it_cannot_run(monkeypatch, function):
    break_numba(monkeypatch, function, "numba")
    with pytest.raises(OptionError, match=r"RBFPU_BACKEND is numba.*LLVM gave up.*unset the variable"):
        RBFPU(threads=2).fit([(0, 0), (1, 0), (0, 1)], [1, 2, 3])


def test_numpy_takes_over_from_a_corrupt_cache(tmp_path):
    numba_backend.solve(Kernel.shaped("imq", 1), np.zeros((1, 1, 2)), np.ones((1, 1)), np.ones((1, 1)))
    code = """if True:
        import sys, numpy as np
        from rbfpu_gis.core.rbf.backend import backend_in_use, load_backend, numba_backend
        from rbfpu_gis.core.rbf.kernels import Kernel
        print(numba_backend._solve.stats.cache_path, flush=True)
        sys.stdin.readline()
        system = np.zeros((1, 1, 2)), np.ones((1, 1)), np.full((1, 1), 3.0)
        print(round(load_backend("numba").solve(Kernel.shaped("imq", 1), *system)[0, 0], 9), backend_in_use("numba"))"""
    environment = os.environ | {"RBFPU_BACKEND": "auto", "NUMBA_CACHE_DIR": str(tmp_path)}
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", code], env=environment, text=True, **pipes) as child:
        cache = child.stdout.readline().strip()
        for index in Path(numba_backend._solve.stats.cache_path).glob("numba_loops.solve*.nbi"):
            Path(shutil.copy(index, cache)).write_bytes(index.read_bytes()[:40])
        out, errors = child.communicate("\n")
    assert out.split() == ["1.5", "numpy"]
    assert "Numba cannot be used" in errors
