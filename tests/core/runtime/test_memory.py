import pytest

from rbfpu_gis.core.runtime import memory


@pytest.mark.parametrize(
    ("entry", "file"),
    [("0::/slurm/job/step", "slurm/job/memory.max"), ("4:cpu,memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_the_process_s_own_control_group_or_of_one_above_counts(tmp_path, monkeypatch, entry, file):
    (tmp_path / "own").write_text(f"7:pids:/other\n{entry}\n")
    for name, limit in ((file, "2000000"), ("memory.max", "max"), ("other/memory.max", "5")):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(limit + "\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.installed_memory() == 2_000_000
