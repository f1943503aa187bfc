"""A sound job gets no warning. With one input spoiled, it gives the right DEM, or names that input."""

import warnings

import contourpy
import geopandas
import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from rbfpu_gis import DataWarning, Input, InputError, make_dem

SIDE, CELL = 400, 8
ORIGIN = (500_000, 5_000_000)
ROLES = {
    "spots": "auto",
    "survey": "auto",
    "contours": "auto",
    "tin": "auto",
    **{role: role for role in ("breaklines", "cliffs", "streams", "sinks", "lakes")},
}
#: Each turns the true heights of an input's features, or of their vertices, into wrong ones.
SLIPS = {
    "all zero": lambda z, rng: 0 * z,
    "some zero": lambda z, rng: np.where((rng.random(len(z)) < 0.15) | (np.arange(len(z)) == 0), 0, z),
    "feet": lambda z, rng: z / 0.3048,
    "sign": lambda z, rng: -z,
    "row number": lambda z, rng: np.arange(1.0, len(z) + 1),
    "size": lambda z, rng: rng.uniform(0.5, 4, len(z)).round(1),
    "shift": lambda z, rng: z + rng.choice([-1, 1]) * rng.uniform(8, 50),
}


class Site:
    """A valley with a hill and a lake, at a seeded height, and true inputs of every role."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.base, self.relief = np.exp(self.rng.uniform(np.log(25), np.log(2000))), self.rng.uniform(0.3, 1.5)

    def ground(self, xy):
        x, y = np.transpose(xy)
        z = 0.03 * x + 0.04 * np.hypot(y - 200, 15) + 12 * np.exp(-((x - 260) ** 2 + (y - 310) ** 2) / 70**2)
        to_lake = np.clip(np.hypot(x - 90, y - 80) / 40 - 1, 0, 1)
        return self.base + self.relief * (6 + (z - 6) * to_lake)

    def shapes(self, name):
        """Return the features of an input in 2D, and whether each has one height."""
        along = np.linspace(20, 380, 19)
        if name in ("survey", "spots", "sinks"):
            count = {"survey": 500, "spots": 25, "sinks": 2}[name]
            return shapely.points(self.rng.uniform(*((0, SIDE) if name == "survey" else (130, 380)), (count, 2))), True
        if name == "contours":
            axis = np.linspace(0, SIDE, 51)
            z = self.ground(np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)).reshape(51, 51)
            tracer, levels = contourpy.contour_generator(axis, axis, z), np.arange(np.ceil(z.min()), z.max(), 1.0)
            return np.array([shapely.LineString(line) for level in levels for line in tracer.lines(level)]), True
        if name == "lakes":
            return np.array([shapely.Point(90, 80).buffer(40)]), True
        if name == "tin":
            corners = shapely.multipoints(self.rng.uniform((250, 30), (380, 150), (40, 2)))
            return shapely.get_parts(shapely.delaunay_triangles(corners)), False
        rows = {"breaklines": (150, 250), "cliffs": (170,), "streams": (200,)}[name]
        return np.array([shapely.LineString(np.c_[along, np.full(19, y)]) for y in rows]), False

    def write(self, folder, name, slip=None):
        """Write an input with its true heights, and once more with a `slip`. Return the two."""
        shapes, is_level = self.shapes(name)
        xy, feature = shapely.get_coordinates(shapes, return_index=True)
        if is_level:
            true = np.bincount(feature, self.ground(xy)) / np.bincount(feature)
            true = true.round() if name == "contours" else true
        else:  # The corners that faces share get one height.
            places, place = np.unique(xy, axis=0, return_inverse=True)
            true = self.ground(places)
        inputs = []
        for kind, z in (("true", true), ("spoiled", SLIPS[slip](true, self.rng) if slip else true)):
            if is_level:
                layer = geopandas.GeoDataFrame({"elev": z}, geometry=shapes, crs=32633)
            else:
                solid = shapely.set_coordinates(shapely.force_3d(shapes), np.c_[xy, z[place.ravel()]])
                layer = geopandas.GeoDataFrame(geometry=solid, crs=32633)
            (folder / kind).mkdir(exist_ok=True)
            layer.set_geometry(layer.translate(*ORIGIN)).to_file(folder / kind / f"{name}.fgb", SPATIAL_INDEX="NO")
            inputs.append(Input(folder / kind / f"{name}.fgb", role=ROLES[name]))
        return inputs


def run(inputs):
    """Return the cells of a job's DEM and the text of its warnings, or None and the text of its refusal."""
    bounds = (*ORIGIN, ORIGIN[0] + SIDE, ORIGIN[1] + SIDE)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        try:
            dem = make_dem(inputs, resolution=CELL, bounds=bounds, threads=1)
        except InputError as error:
            return None, [str(error)]
    notices = [notice for notice in dem.summary["notices"] if notice["warning"]]
    return dem.array, [" ".join([each["message"], *(at["label"] for at in each["places"][:5])]) for each in notices]


def check(folder, seed, main, victim, slip):
    site = Site(seed)
    other = "spots" if victim == main else main
    sound_other, (sound, spoiled) = site.write(folder, other)[0], site.write(folder, victim, slip)
    right, false_alarms = run([sound_other, sound])
    assert right is not None and false_alarms == []
    cells, said = run([sound_other, spoiled])
    is_right = cells is not None and np.nanmax(np.abs(cells - right)) < 1.5
    assert is_right or any(f"{victim}.fgb" in text for text in said), said


@pytest.mark.parametrize("victim", ROLES)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), main=st.sampled_from(["survey", "contours"]), slip=st.sampled_from(sorted(SLIPS)))
def test_a_spoiled_input_is_mended_or_named(tmp_path_factory, victim, seed, main, slip):
    check(tmp_path_factory.mktemp("job"), seed, main, victim, slip)
