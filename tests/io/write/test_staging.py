import errno
import os
from pathlib import Path

import pytest

from rbfpu_gis import OptionError, OutputError
from rbfpu_gis.io.write.staging import staged


def contents(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def put(folder, **files):
    for name, text in files.items():
        (folder / name.replace("_", ".")).write_text(text)


def write(outputs, **options):
    with staged(outputs, **options) as paths:
        for path in paths.values():
            path.write_text("new")


def test_outputs_appear_together_at_the_end(tmp_path):
    with staged({"output": tmp_path / "a.tif", "report": str(tmp_path / "b.html"), "patches": None}) as paths:
        for key, path in paths.items():
            path.write_text(key)
        assert not list(tmp_path.glob("[ab]*"))
    assert contents(tmp_path) == {"a.tif": "output", "b.html": "report"}


@pytest.mark.parametrize("stop", [KeyboardInterrupt, ValueError])
def test_a_failure_keeps_the_earlier_output_and_leaves_nothing(tmp_path, stop):
    put(tmp_path, a_tif="old", a_tif_ovr="old")
    with pytest.raises(stop), staged({"output": tmp_path / "a.tif"}, overwrite=True) as paths:
        paths["output"].write_text("half")
        raise stop
    assert contents(tmp_path) == {"a.tif": "old", "a.tif.ovr": "old"}


def test_a_rename_that_fails_half_way_brings_everything_back(tmp_path, monkeypatch):
    put(tmp_path, a_tif="old", b_tif="old", b_tif_ovr="old")
    before, rename = contents(tmp_path), Path.replace

    def locked(path, to):
        if path.name == "new.tif" and to.name == "a.tif":
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return rename(path, to)

    monkeypatch.setattr(Path, "replace", locked)
    outputs = {"output": tmp_path / "a.tif", "hillshade": tmp_path / "b.tif", "report": tmp_path / "c.html"}
    with pytest.raises(OutputError, match=r"a\.tif cannot be written.*close any program"):
        write(outputs, overwrite=True)
    assert contents(tmp_path) == before


def test_an_existing_file_needs_overwrite_even_if_it_appears_during_the_work(tmp_path):
    with pytest.raises(OutputError, match="--overwrite"), staged({"output": tmp_path / "a.tif"}) as paths:
        paths["output"].write_text("new")
        put(tmp_path, a_tif="theirs")
    with pytest.raises(OutputError, match="--overwrite"), staged({"output": tmp_path / "a.tif"}):
        pytest.fail("the work began")
    assert contents(tmp_path) == {"a.tif": "theirs"}


def test_the_sidecars_of_a_replaced_file_go_and_the_new_ones_come(tmp_path):
    put(tmp_path, a_tif="old", a_tif_ovr="old", a_tif_aux_xml="old", a_tfw="old", a_prj="a shapefile's")
    with staged({"output": tmp_path / "a.tif"}, overwrite=True) as paths:
        paths["output"].write_text("new")
        Path(f"{paths['output']}.aux.xml").write_text("new")
    assert contents(tmp_path) == {"a.tif": "new", "a.tif.aux.xml": "new", "a.prj": "a shapefile's"}


@pytest.mark.parametrize("way", ["itself", "roundabout", "symlink", "hard link", "sidecar", "link to a sidecar"])
def test_an_input_is_never_an_output(tmp_path, way):
    put(tmp_path, in_shp="data", in_dbf="data")
    (tmp_path / "sub").mkdir()
    output = tmp_path / {"itself": "in.shp", "roundabout": "sub/../in.shp", "sidecar": "in.dbf"}.get(way, "out.tif")
    if "link" in way:
        (os.link if way == "hard link" else os.symlink)(tmp_path / ("in.dbf" if "side" in way else "in.shp"), output)
    with pytest.raises(OutputError, match="which is an input"):
        write({"output": output}, inputs=[None, tmp_path / "in.shp"], overwrite=True)
    assert (tmp_path / "in.shp").read_text() == (tmp_path / "in.dbf").read_text() == "data"


def test_two_outputs_cannot_be_one_file(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path)
    with pytest.raises(OptionError, match="--output and --hillshade are the same file"):
        write({"output": tmp_path / "a.tif", "hillshade": tmp_path / "link" / "a.tif"})


def test_a_link_is_written_through(tmp_path):
    put(tmp_path, v2_tif="old")
    (tmp_path / "latest.tif").symlink_to("v2.tif")
    write({"output": tmp_path / "latest.tif"}, overwrite=True)
    assert (tmp_path / "latest.tif").is_symlink() and (tmp_path / "v2.tif").read_text() == "new"


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("missing/a.tif", "does not exist"),
        ("folder.tif", "is a folder"),
        ("a.asc", r"must end in \.tif"),
        ("a" * 300 + ".tif", "another name"),
        ("a\0.tif", "must be the path"),
        ("h\udcf6jd.tif", "not UTF-8"),
    ],
    ids=["no folder", "a folder", "another format", "too long", "not a name", "a legacy code page"],
)
def test_a_bad_path_is_refused_before_the_work(tmp_path, name, message):
    (tmp_path / "folder.tif").mkdir()
    with pytest.raises((OutputError, OptionError), match=message), staged({"output": tmp_path / name}):
        pytest.fail("the work began")


def test_an_unwritable_folder_is_found_before_the_work(tmp_path, monkeypatch):
    def refuse(*_):  # as root, a folder's permissions would not
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, "mkdir", refuse)
    with pytest.raises(OutputError, match="folder that you may write to"), staged({"output": tmp_path / "a.tif"}):
        pytest.fail("the work began")


def test_a_full_disk_is_named_with_the_destination(tmp_path):
    outputs = {"output": tmp_path / "a.tif", "report": tmp_path / "b.html"}
    with pytest.raises(OutputError, match=r"b\.html cannot be written: the disk is full"), staged(outputs) as paths:
        raise OSError(errno.ENOSPC, "No space left on device", str(paths["report"]))
    assert contents(tmp_path) == {}
