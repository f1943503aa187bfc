"""BLAS is limited without threadpoolctl too, which QGIS lacks."""

import pytest
import scipy.linalg  # noqa: F401 - loads SciPy's own BLAS
import threadpoolctl

from rbfpu_gis.core.runtime import parallel


def threads():
    return [item["num_threads"] for item in threadpoolctl.threadpool_info() if item["internal_api"] == "openblas"]


@pytest.mark.parametrize("system", ["linux", "windows"])
def test_every_openblas_is_limited_and_restored(monkeypatch, system):
    monkeypatch.setattr(parallel, "_threadpool_controller", lambda: None)
    monkeypatch.setattr(parallel, "openblas_controls", parallel.openblas_controls.__wrapped__)
    libraries_of = parallel._libraries_of
    if not threads() or (system == "windows" and not all(libraries_of(name)[1:] for name in parallel._BLAS_USERS)):
        pytest.skip("NumPy and SciPy are not wheels with OpenBLAS")
    if system == "windows":  # which finds no function through the module
        monkeypatch.setattr(parallel, "_libraries_of", lambda module: libraries_of(module)[1:])
    with threadpoolctl.threadpool_limits(2):
        with parallel.single_blas_thread():
            assert set(threads()) == {1}
        assert set(threads()) == {2}
