import errno
import os
import stat
import subprocess
import sys
from contextlib import contextmanager

import pytest

from rbfpu_gis.core.runtime import staging
from rbfpu_gis.core.runtime.staging import Staging, StagingFolder, remove_leftovers, scratch_folder

WRITER = """
import sys
from pathlib import Path
from rbfpu_gis.core.runtime.staging import Staging, scratch_folder
with Staging(overwrite=True) as staging:
    staging.add(Path(sys.argv[1]), "new.tif").write_text("theirs")
    print("staged", flush=True)
    input()
    staging.commit()
"""


@contextmanager
def other_process(path):
    """A run that has staged `path`, and commits when it is sent a line."""
    command = [sys.executable, "-c", WRITER, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "staged\n"
        yield process


def write(path):
    with Staging(overwrite=True) as staging:
        staging.add(path, "new.tif").write_text("ours")
        staging.commit()


@pytest.fixture
def dem(tmp_path):
    return tmp_path / "dem.tif"


def test_the_folder_of_a_live_process_stays(dem):
    with other_process(dem) as process:
        write(dem)
        assert dem.read_text() == "ours"
        process.communicate("\n")
    assert process.returncode == 0 and dem.read_text() == "theirs"
    assert list(dem.parent.iterdir()) == [dem]


def test_the_folder_of_a_killed_process_goes_with_the_next_run_for_its_output(dem):
    with other_process(dem) as process:
        process.kill()
    (leftover,) = dem.parent.iterdir()
    write(dem.with_name("other.tif"))
    assert leftover.exists()
    write(dem)
    assert {path.name for path in dem.parent.iterdir()} == {"dem.tif", "other.tif"}


def test_two_runs_in_one_process_leave_each_other_alone(dem):
    with Staging(overwrite=True) as first:
        first.add(dem, "new.tif").write_text("first")
        write(dem)
        with other_process(dem) as process:  # the second run's look at the lock must not have released it
            process.communicate("\n")
        first.commit()
    assert dem.read_text() == "first" and list(dem.parent.iterdir()) == [dem]


@pytest.mark.parametrize("step", ["_take_lock", "_lock_without_waiting"])
def test_a_run_whose_folder_is_cleared_before_it_is_locked_makes_another(dem, monkeypatch, step):
    original = getattr(staging, step)

    def clear_first(*arguments, **keywords):
        monkeypatch.undo()
        remove_leftovers(dem)
        return original(*arguments, **keywords)

    monkeypatch.setattr(staging, step, clear_first)
    folder = StagingFolder(dem)
    remove_leftovers(dem)
    assert list(dem.parent.iterdir()) == [folder.path]
    folder.remove()
    assert not folder.path.exists()


def test_a_leftover_without_a_lock_file_goes(dem):
    folder = StagingFolder(dem)
    folder.remove()
    folder.path.mkdir()
    (folder.path / "new.tif").write_text("half")  # as version 0.1.0 left it
    write(dem)
    assert list(dem.parent.iterdir()) == [dem]


def test_without_locks_a_run_works_and_removes_no_other_folder(dem, monkeypatch):
    def unsupported(_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(staging, "_lock_without_waiting", unsupported)
    other = StagingFolder(dem)
    write(dem)
    assert set(dem.parent.iterdir()) == {dem, other.path}
    other.remove()


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has access lists instead of modes")
def test_the_folder_is_as_open_as_any_other(dem):
    before = os.umask(0o022)
    try:
        folder = StagingFolder(dem)
    finally:
        os.umask(before)
    assert stat.S_IMODE(folder.path.stat().st_mode) & 0o777 == 0o755
    folder.remove()


def test_what_a_killed_run_left_beside_the_file_behind_a_link_is_removed(tmp_path):
    (tmp_path / "disk").mkdir()
    (link := tmp_path / "dem.tif").symlink_to("disk/real.tif")
    with scratch_folder(link) as first:
        assert first.parent == tmp_path / "disk"
    first.mkdir()
    (first / "file0.npy").touch()
    with scratch_folder(link) as second:
        assert list((tmp_path / "disk").iterdir()) == [second]
