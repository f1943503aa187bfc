"""The examples in the manual run as they are written, and the example data is what its generator writes."""

import doctest
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys

import geopandas
import numpy as np
import pytest

import rbfpu_gis

PAGES = [
    "README.md",
    "docs/cli.md",
    "docs/scripting.md",
    "docs/batch.md",
    "docs/drainage.md",
    "docs/products.md",
    "docs/existing-dems.md",
]
BLOCK = re.compile(r"^```(python|sh|bash|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_examples_run_in_order(page, repository, tmp_path, monkeypatch, rbfpu):
    """Every Python block runs, and every shell line that calls rbfpu on the example data."""
    shutil.copytree(repository / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    names, count = {}, 0
    for language, code in BLOCK.findall((repository / page).read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(code, page, "exec"), names)
            count += 1
            continue
        for line in re.findall(r"^(?:\$ )?(?:\S*/)?rbfpu (.*examples/.*)", code.replace("\\\n", " "), re.MULTILINE):
            run = rbfpu(*shlex.split(line, comments=True))
            assert run.status == 0, run.err
            count += 1
    assert count > 0
    assert not {"strict.tif", "cancelled.tif"} & {path.name for path in tmp_path.iterdir()}


def test_the_example_in_the_docstring_holds():
    (example,) = doctest.DocTestFinder().find(rbfpu_gis.make_dem)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted > 0 and result.failed == 0


def test_links_between_pages_lead_somewhere(repository):
    def anchors(page):
        titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    pages = [repository / "README.md", *repository.glob("docs/*.md"), *repository.glob("examples/*.md")]
    links = [
        (page, *link) for page in pages for link in re.findall(r"\]\(([^):#]*)#?([\w-]*)\)", page.read_text("utf-8"))
    ]
    targets = [(page.name, page.parent / name if name else page, anchor) for page, name, anchor in links]
    assert (
        links
        and [link for link in targets if not link[1].exists() or (link[2] and link[2] not in anchors(link[1]))] == []
    )


def run_accuracy_benchmark(repository, data, *arguments):
    command = [sys.executable, repository / "benchmarks" / "accuracy.py", *arguments]
    return subprocess.run(command, env=os.environ | {"RBFPU_DATA": str(data)}, capture_output=True, text=True)


def test_the_accuracy_benchmark_gives_the_row_in_the_manual(repository, real_data):
    def figures(table):
        return [float(figure) for figure in re.findall(r"[\d.]+", re.search(r"\| survey-hills (.*)", table)[1])]

    run = run_accuracy_benchmark(repository, real_data, "survey-hills")
    assert run.returncode == 0, run.stderr
    manual = (repository / "docs" / "accuracy.md").read_text("utf-8")
    assert figures(run.stdout) == pytest.approx(figures(manual), rel=0.015)


def test_the_accuracy_benchmark_names_a_missing_dem(repository, tmp_path):
    run = run_accuracy_benchmark(repository, tmp_path)
    assert run.returncode == 1 and "Traceback" not in run.stderr
    assert f"{tmp_path / 'dem' / 'alpine_tirol_5m.tif'} is missing" in run.stderr


def test_the_example_data_comes_from_its_generator_and_gives_its_landscape(repository, tmp_path):
    examples = repository / "examples"
    generator = runpy.run_path(examples / "make_example.py")
    generator["main"](tmp_path)
    for path in tmp_path.rglob("*.geojson"):
        made, kept = geopandas.read_file(path), geopandas.read_file(examples / path.relative_to(tmp_path))
        assert sorted(made.get("ELEV", ())) == sorted(kept.get("ELEV", ())) and made.length.sum() == pytest.approx(
            kept.length.sum(), 1e-3
        )
    dem = rbfpu_gis.make_dem([examples / "contours.geojson", examples / "spot_heights.geojson"], resolution=10)
    heights = dem.to_xarray()
    errors = dem.array - generator["ground"](*np.meshgrid(heights.x, heights.y))
    assert np.sqrt(np.nanmean(errors**2)) < generator["INTERVAL"] / 5
