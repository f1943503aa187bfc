from types import SimpleNamespace

import numpy as np
import pytest

from rbfpu_gis.core.dem.plan import plan_dem
from rbfpu_gis.core.geometry.features import Features, Polygon
from rbfpu_gis.core.options import Options


def points(xy, ground):
    xy = np.asarray(xy, float)
    z = ground(*xy.T) if callable(ground) else np.broadcast_to(ground, len(xy))
    return Features("survey", np.column_stack([xy, z]), np.arange(len(xy)), id_label="row")


def lines(parts, **more):
    offsets = np.cumsum([0, *map(len, parts)])
    return Features("map", np.concatenate(parts).astype(float), np.arange(len(parts)), offsets, **more)


def trace(ground, interval, side=100):
    """The contours of a square, as a list of (n, 3) arrays."""
    import contourpy

    x, y = np.meshgrid(*[np.linspace(0, side, 151)] * 2)
    z = ground(x, y)
    tracer = contourpy.contour_generator(x, y, z)
    levels = np.arange(np.floor(z.min() / interval) + 1, z.max() / interval) * interval
    return [np.insert(line, 2, level, axis=1) for level in levels for line in tracer.lines(level)]


def ring(radius, level, centre=(0, 0), count=90):
    angles = np.arange(count + 1) % count * 2 * np.pi / count
    return np.column_stack(
        [centre[0] + radius * np.cos(angles), centre[1] + radius * np.sin(angles), 0 * angles + level]
    )


def box(west, south, east, north, *holes, height=None):
    outline = np.array([(west, south), (east, south), (east, north), (west, north), (west, south)], float)
    return Polygon((outline, *(hole.rings[0] for hole in holes)), height)


def scatter(count, seed=0, side=100):
    """With the square's corners, so that the hull is the square."""
    corners = [(0, 0), (side, 0), (0, side), (side, side)]
    return np.vstack([np.random.default_rng(seed).uniform(0, side, (count - 4, 2)), corners])


def hills(x, y):
    return 50.3 + 12 * np.sin(x / 17) * np.cos(y / 21) + 0.25 * x


def plan(*layers, lakes=(), boundary=(), spread=None, **options):
    return plan_dem(layers, Options.from_keywords(**options), lakes=lakes, boundary=boundary, spread=spread)


def draw(*layers, with_std=False, **options):
    planned = plan(*layers, **options)
    z, sigma = np.empty((2, planned.grid.rows, planned.grid.cols), np.float32)
    for tile in planned.tiles(with_std):
        z[tile.window.slices], sigma[tile.window.slices] = tile.z, tile.sigma
    x, y = np.meshgrid(*planned.grid.axes())
    notices = {notice.code: notice for notice in planned.notices}
    return SimpleNamespace(z=z, sigma=sigma, x=x, y=y, plan=planned, notices=notices)


@pytest.fixture(scope="session")
def make():
    """Builders of layers, plans and DEMs."""
    builders = (points, lines, trace, ring, box, scatter, hills, plan, draw)
    return SimpleNamespace(**{builder.__name__: builder for builder in builders})
