import re
from html.parser import HTMLParser

import numpy as np
import pytest

from rbfpu_gis.core.dem.plan import plan_dem
from rbfpu_gis.core.geometry.features import Features
from rbfpu_gis.core.options import Options
from rbfpu_gis.core.runtime.notices import Notice, Place
from rbfpu_gis.core.validation.accuracy import validate_terrain
from rbfpu_gis.report import Report, render

MARKUP = '</title></pre><script>alert(1)</script><img src="x">&amp;'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.size, self.tags, self.links, self.text = len(html), [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + " "


def page_of(name="survey", size=(500, 400), relief=10, notices=(), settings=None, command="rbfpu", **keywords):
    xy = np.random.default_rng(0).uniform(0, size, (150, 2))
    xyz = np.column_stack([xy, 50 + relief * np.sin(xy[:, 0] / size[0] * 5)])
    layers, checks = ([Features(name, part, np.arange(len(part)))] for part in (xyz[:120], xyz[120:]))
    options = Options.from_keywords(**keywords)
    plan = plan_dem(layers, options)
    result = validate_terrain(plan, layers, options, checkpoints=checks)
    return Page(render(Report(plan, layers, None, notices, result, settings or {}, command))), result


def test_the_page_has_every_part_and_needs_nothing_else():
    notices = [Notice("blunder", "One is far too low.", (Place("survey row 7", 250.0, 125.0, "by 30"),), 4)]
    page, result = page_of(notices=notices, settings={"z_field": ["ELEV"]}, command="rbfpu dem a.shp -o a.tif")
    figures = [attributes["aria-label"] for _, attributes in page.tags if "aria-label" in attributes]
    assert figures == ["Shaded relief", "Histogram of the errors", "Where the errors are", "Error map", "Patches"]
    for words in (f"RMSE {result.figure('rmse')}", "And 3 more", "z-field ELEV"):
        assert words in page.text
    assert re.search(r"survey row 7 250\.0+ 125\.0+ by 30", page.text)
    assert "rbfpu dem a.shp -o a.tif" in page.text
    assert sum(attributes.get("class") == "mark" for _, attributes in page.tags) == 1
    assert {link.partition(",")[0] for link in page.links} == {"data:image/png;base64", "#warnings"}


def test_text_from_files_stays_text():
    notices = [Notice("any", MARKUP, (Place(MARKUP, 1, 1, MARKUP),), warning=flag) for flag in (True, False)]
    page, _ = page_of(MARKUP, notices=notices, settings={MARKUP: MARKUP}, command=MARKUP)
    assert not {"script", "img"} & {name for name, _ in page.tags}
    assert page.text.count(MARKUP) > 10


def test_data_in_a_corner_of_the_dem_gets_the_maps_to_itself():
    assert "only the part" in page_of(bounds=(0, 0, 9000, 9000), resolution=10)[0].text
    assert "only the part" not in page_of(resolution=10)[0].text


def test_a_huge_grid_and_a_flood_of_warnings_make_a_small_page():
    notices = [Notice("many", "Wrong.", (Place("row", 1, 1),) * 200, 10**6)] * 500
    page, _ = page_of(notices=notices, resolution=0.01)
    assert page.size < 3_000_000
    assert "And 450 more" in page.text


@pytest.mark.parametrize(
    "keywords",
    [{"relief": 0}, {"size": (12_000, 60)}, {"size": (60, 12_000)}, {"method": "fixed"}, {"resolution": 150}],
)
def test_odd_surfaces_are_drawn_with_finite_numbers(keywords):
    page, _ = page_of(**keywords)
    values = [value for _, attributes in page.tags for name, value in attributes.items() if name != "href"]
    assert not [word for word in (*values, *page.text.split()) if "nan" in word or word.strip("+-.,") == "inf"]


def test_streams_and_remaining_sinks_are_drawn_and_counted():
    xy = np.random.default_rng(0).uniform(0, 100, (400, 2))
    z = 0.1 * xy[:, 0] - 5 * np.exp(-((xy - (50, 70)) ** 2).sum(axis=1) / 100)
    stream = np.array([(90, 20, np.nan), (10, 20, np.nan)])
    layers = [
        Features("survey", np.column_stack([xy, z]), np.arange(400)),
        Features("brook", stream, np.arange(1), np.array([0, 2]), role="streams"),
    ]
    plan = plan_dem(layers, Options.from_keywords(drainage=True))
    page = Page(render(Report(plan, layers, None, plan.notices, None, {}, "rbfpu")))
    assert {"#0b5fd0", "#8a1fb4"} <= {attributes.get("stroke") for _, attributes in page.tags}
    assert re.search(r"Sinks cleared\s+\d+\s+Sinks kept\s+1\s", page.text) and "Purple dots" in page.text
