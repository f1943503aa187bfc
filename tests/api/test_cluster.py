"""Against a real scheduler and two worker processes, which these tests start on loopback."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

from rbfpu_gis import Cancelled, Input, OptionError, RbfpuError, batch, make_dem
from rbfpu_gis.api import cluster as cluster_module
from rbfpu_gis.core.runtime.feedback import SILENT
from rbfpu_gis.io.read import lidar
from rbfpu_gis.io.write import geotiff
from rbfpu_gis.pipeline import fit

#: A strip of six tiles.
GRID = {"bounds": (501_000, 5_202_040, 501_100, 5_202_041), "resolution": 1 / 30}


@contextmanager
def new_scheduler():
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=0, **options) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def scheduler():
    with new_scheduler() as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def processes():
    started = []
    yield started
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def client(scheduler, processes, tmp_path_factory):
    """The scheduler's client, once it has two live workers."""
    command = [sys.executable, "-m", "dask", "worker", scheduler.scheduler.address, "--host", "127.0.0.1"]
    command += ["--nthreads", "1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    for _ in range(2 - sum(process.poll() is None for process in processes)):
        processes.append(subprocess.Popen(command, cwd=tmp_path_factory.mktemp("worker"), stderr=subprocess.DEVNULL))
    scheduler.wait_for_workers(2, timeout=120)
    return scheduler


def executed(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def test_the_command_spreads_the_tiles_and_gives_the_local_result(client, survey, rbfpu, tmp_path, read_raster):
    local, before = make_dem(survey, uncertainty=True, **GRID), executed(client)
    grid = ["--bounds", *GRID["bounds"], "--resolution", GRID["resolution"]]
    outputs = ["-o", tmp_path / "a.tif", "--uncertainty", tmp_path / "b.tif"]
    assert rbfpu("dem", survey, *outputs, *grid, "--scheduler", client.scheduler.address).status == 0
    np.testing.assert_array_equal(read_raster(tmp_path / "a.tif"), local.array)
    np.testing.assert_array_equal(read_raster(tmp_path / "b.tif"), local.uncertainty)
    shares = [count - before[worker] for worker, count in executed(client).items()]
    assert sum(shares) >= 6 and min(shares) > 0


def test_a_drained_dem_is_the_local_one(client, repository):
    contours, streams = (repository / "examples" / f"{name}.geojson" for name in ("contours", "streams"))
    local, spread = (make_dem(contours, streams=streams, drainage=True, scheduler=each) for each in (None, client))
    assert local.summary["largest_change"] > 0
    np.testing.assert_array_equal(spread.array, local.array)


def test_few_tasks_are_in_flight(client):
    taken = []
    tasks = (taken.append(number) or partial(abs, -number) for number in range(40))
    with cluster_module.connect(client) as cluster:
        results = [(result, len(taken) - done) for done, result in enumerate(cluster.run(tasks, SILENT))]
    assert sorted(result for result, _ in results) == list(range(40))
    assert max(ahead for _, ahead in results) == 2 * cluster_module.TASKS_PER_THREAD


def test_cancelling_leaves_the_callers_client_open(client, survey, tmp_path):
    seen = [0.0]
    with pytest.raises(Cancelled):
        make_dem(
            survey, tmp_path / "a.tif", scheduler=client, progress=seen.append, cancel=lambda: seen[-1] > 0.4, **GRID
        )
    assert client.submit(abs, -1).result() == 1 and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("seamless", [False, True])
def test_a_batch_gives_the_local_files(client, tmp_path, write_survey, monkeypatch, seamless):
    monkeypatch.chdir(tmp_path)  # not the workers' folder
    for name in "abc":
        write_survey(Path("maps", f"{name}.csv"))
    Path("maps/bad.csv").write_text("no table")
    before = sum(executed(client).values())
    spread = batch("maps", "spread", scheduler=client, seamless=seamless, hillshade=True)
    assert sum(executed(client).values()) >= before + 3
    assert [outcome.status for outcome in spread] == ["done", "done", "failed", "done"]
    assert spread.outcomes[0].output == Path("spread/a.tif")
    batch("maps", "local", seamless=seamless, hillshade=True)
    assert all(path.read_bytes() == Path("spread", path.name).read_bytes() for path in Path("local").glob("*.tif"))
    assert batch("maps", "spread", scheduler=client, seamless=seamless).outcomes[0].status == "skipped"


def test_workers_find_inputs_with_settings_and_shared_lines(client, tmp_path, write_survey, monkeypatch):
    monkeypatch.chdir(tmp_path)  # not the workers' folder
    sheet = Input(write_survey(Path("a.csv")), z_offset=100, source_crs="a.prj")
    Path("ridge.csv").write_text('wkt,name\n"LINESTRING Z (501010 5202050 170, 501090 5202050 171)",a\n')
    options = {"breaklines": Input("ridge.csv", source_crs="a.prj"), "warnings": True}
    (spread,), (local,) = batch(sheet, "spread", scheduler=client, **options), batch(sheet, "local", **options)
    assert spread.z_min > 130 and spread.z_max > 165
    assert spread.output.read_bytes() == local.output.read_bytes()


def test_a_worker_that_loses_the_shared_folder_says_so(client, survey, tmp_path, monkeypatch):
    remote = cluster_module._RemoteCall
    monkeypatch.setattr(cluster_module._RemoteCalls, "__next__", lambda calls: remote(None, tmp_path / "not mounted"))
    with pytest.raises(RbfpuError, match="same paths"):
        batch(survey, tmp_path / "out", scheduler=client)


def test_a_worker_with_another_version_is_refused(client, survey, monkeypatch):
    monkeypatch.setattr(cluster_module, "__version__", "0.0.1")
    with pytest.raises(RbfpuError, match="Install the same"):
        make_dem(survey, scheduler=client)


def test_a_worker_killed_mid_run_changes_nothing(client, processes, survey, monkeypatch):
    submit, holders = cluster_module.Cluster._submit, []

    def submit_and_kill(cluster, task):
        future = submit(cluster, task)
        if not holders:  # the worker that has made the first tile dies before it can hand it over
            while not future.done():
                time.sleep(0.01)
            holders.extend(client.who_has([future])[future.key])
            pid = client.run(os.getpid, workers=holders)[holders[0]]
            victim = next(process for process in processes if process.pid == pid)
            victim.kill()
            victim.wait()
        return future

    monkeypatch.setattr(cluster_module.Cluster, "_submit", submit_and_kill)
    np.testing.assert_array_equal(make_dem(survey, scheduler=client, **GRID).array, make_dem(survey, **GRID).array)
    assert len(client.nthreads()) == 1


def test_a_scheduler_without_workers(survey, rbfpu, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_module, "NO_WORKER_NOTICE", 0)
    monkeypatch.setattr(cluster_module, "NO_WORKER_TIMEOUT", 1)
    with new_scheduler() as cluster:
        run = rbfpu("dem", survey, "-o", tmp_path / "a.tif", "--scheduler", cluster.scheduler_address)
    assert run.status == 1 and "Waiting for one" in run.err and "dask worker tcp://127.0.0.1" in run.err


def test_a_scheduler_that_goes_away_mid_run(survey, tmp_path, monkeypatch):
    monkeypatch.setattr(cluster_module, "CONNECT_TIMEOUT", 1)
    submit = cluster_module.Cluster._submit
    with new_scheduler() as cluster:
        monkeypatch.setattr(cluster_module.Cluster, "_submit", lambda *given: (submit(*given), cluster.close())[0])
        with pytest.raises(RbfpuError, match="was lost"):
            make_dem(survey, tmp_path / "a.tif", scheduler=cluster.scheduler_address)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("listening", [False, True], ids=["refuses", "stays silent"])
def test_a_scheduler_that_does_not_answer(survey, rbfpu, tmp_path, monkeypatch, listening):
    monkeypatch.setattr(cluster_module, "CONNECT_TIMEOUT", 0.5)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        if listening:
            held.listen()
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        run = rbfpu("dem", survey, "-o", tmp_path / "a.tif", "--scheduler", address)
    assert run.status == 1 and f"No Dask scheduler answered at {address}" in run.err
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("value", ["", 8786, True])
def test_what_is_no_address(survey, value):
    with pytest.raises(OptionError, match="must be an address"):
        make_dem(survey, scheduler=value)


def test_without_dask(survey, scheduler, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(RbfpuError, match=r"pip install.*dask"):
        make_dem(survey, scheduler=scheduler.scheduler.address)


def test_the_learned_correction_gives_the_local_result(client, rough_contours):
    options = {"refine": True, "uncertainty": True, "bounds": (0, 30, 59, 31), "resolution": 0.1}
    local, spread = make_dem(rough_contours, **options), make_dem(rough_contours, scheduler=client, **options)
    assert spread.summary["refinement"]
    np.testing.assert_allclose(spread.array, local.array, rtol=2e-7)
    np.testing.assert_allclose(spread.uncertainty, local.uncertainty, rtol=1e-6)


@pytest.fixture
def tiles(tmp_path, write_tile, small_blocks, monkeypatch):
    """Three tiles that are enough for the workers to read for themselves."""
    monkeypatch.setattr(fit, "_MIN_POINTS_FOR_CLUSTER", 1000)
    return [write_tile(tmp_path / "tiles", col, 0) for col in range(3)]


def test_workers_read_and_write_for_themselves(client, tiles, tmp_path, read_raster, monkeypatch):
    local = make_dem(tiles, resolution=2)
    # The workers are other processes, in which these still work.
    monkeypatch.delattr(lidar, "_read")
    monkeypatch.delattr(geotiff, "new_raster")
    dem = make_dem(tiles, tmp_path / "a.tif", resolution=2, scheduler=client)
    result = batch(tiles, tmp_path / "out", seamless=True, resolution=2, scheduler=client)
    assert dem.summary["blocks"] >= 1 and not result.failed
    for heights in (dem.array, read_raster(result.mosaic)):
        np.testing.assert_allclose(heights, local.array, atol=1e-3)
    assert not list(tmp_path.rglob(".rbfpu*"))


def test_workers_that_share_no_storage_are_sent_the_data(client, tiles, tmp_path, read_raster, monkeypatch, rbfpu):
    monkeypatch.setattr(cluster_module.Cluster, "on_every_worker", lambda *_: [True, False])
    local, before = make_dem(tiles, resolution=2), sum(executed(client).values())
    dem = make_dem(tiles, tmp_path / "a.tif", resolution=2, scheduler=client)
    run = rbfpu(
        "batch",
        *tiles,
        "-o",
        tmp_path / "out",
        "--seamless",
        "--resolution",
        2,
        "--scheduler",
        client.scheduler.address,
    )
    assert "blocks" not in dem.summary and "the data is sent to them" in run.err
    assert sum(executed(client).values()) >= before + 4
    np.testing.assert_array_equal(dem.array, local.array)
    np.testing.assert_allclose(read_raster(tmp_path / "out" / "mosaic.vrt"), local.array, atol=1e-3)


def test_every_worker_is_asked_whether_it_sees_a_folder(client, tmp_path):
    with cluster_module.connect(client) as cluster:
        assert len(set(cluster.on_every_worker(os.getpid, SILENT))) == 2
        assert not any(cluster.on_every_worker((tmp_path / "not mounted").exists, SILENT))


def test_a_worker_killed_amid_a_seamless_batch_changes_nothing(client, processes, tiles, tmp_path, read_raster):
    victim = next(process for process in processes if process.poll() is None)

    def kill_once_fitting(fraction):
        if fraction > 0.15 and victim.poll() is None:
            victim.kill()
            victim.wait()

    result = batch(tiles, tmp_path / "out", seamless=True, resolution=2, scheduler=client, progress=kill_once_fitting)
    assert not result.failed and len(client.nthreads()) == 1
    np.testing.assert_allclose(read_raster(result.mosaic), make_dem(tiles, resolution=2).array, atol=1e-3)
