import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.options import MethodOptions
from rbfpu_gis.core.rbf.groups import ElongationHint, GroupTable, PointGroup, PowerHint, UnresolvedVariation
from rbfpu_gis.core.rbf.interpolant import Interpolant
from rbfpu_gis.core.rbf.sites import Sites
from rbfpu_gis.core.rbf.targets import Scattered

POINTS = np.random.default_rng(0).random((30, 2))
ROUGH = 100 * np.random.default_rng(1).random(30)


def fit(*groups, values=ROUGH, kernel=None):
    """The points are dealt to the groups in turn, and are so few that every stencil holds them all."""
    numbers = (1 + np.arange(len(POINTS)) % len(groups)).astype(np.int8)
    table = GroupTable(dict(enumerate(groups, 1)), untuned_power=1.5)
    return Interpolant(POINTS, values, MethodOptions(kernel=kernel), groups=numbers, table=table)


def patches(surface):
    return surface.describe(surface.fit(surface.patches_in_domain()))


def at(surface, targets=POINTS):
    return next(surface.evaluate([Scattered(targets)], True))


@given(precedence=st.permutations([1, 2, 3]), groups=st.lists(st.integers(1, 3), min_size=2, max_size=9))
def test_the_highest_precedence_wins_a_shared_position(precedence, groups):
    table = GroupTable({number: PointGroup(precedence=rank) for number, rank in enumerate(precedence, 1)})
    points = np.repeat(np.arange(len(groups))[:, None] % 2 / 2, 2, axis=1)
    sites = Sites.merge(points, np.zeros(len(groups)), np.array(groups, np.int8), table)
    assert sites.groups.tolist() == [max(groups[k::2], key=lambda group: precedence[group - 1]) for k in (0, 1)]


def test_each_group_is_fitted_to_its_own_error():
    misses = np.abs(at(fit(PointGroup(0.0), PointGroup(30.0)))[0] - ROUGH)
    assert misses[::2].max() < 1e-4 and misses[1::2].mean() > 5


@pytest.mark.parametrize(("weight", "kernel", "power"), [(1, None, 1.3), (5, None, 1.1), (5, "cubic", 3)])
def test_a_power_hint_counts_by_its_fraction_of_the_stencil(weight, kernel, power):
    surface = fit(PointGroup(0.0), PointGroup(0.0, power=PowerHint(1.1, weight)), kernel=kernel)
    np.testing.assert_allclose(patches(surface)["power"], power)


def test_an_elongation_hint_follows_the_gradient():
    table = patches(fit(PointGroup(0.0, elongation=ElongationHint(math.log(2), 40)), values=POINTS @ [1, 1]))
    np.testing.assert_allclose(table["anisotropy"], 2)
    np.testing.assert_allclose(table["azimuth"], 45)


def test_hints_for_the_standard_error_leave_the_values_alone():
    exact, targets = PointGroup(0.0), POINTS[1::2] + 0.01
    z, sigma = at(fit(exact, exact), targets)
    ignored = at(fit(exact, PointGroup(0.0, extra_error=math.inf)), targets)
    doubled = at(fit(PointGroup(0.0, unresolved=UnresolvedVariation(0.0, 2.0))), targets)
    np.testing.assert_array_equal([ignored[0], doubled[0]], [z, z])
    assert (ignored[1] > sigma).all()
    np.testing.assert_allclose(doubled[1], 2 * sigma)
