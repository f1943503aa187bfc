import numpy as np
import pytest

from rbfpu_gis.core.constraints.base import Constraint
from rbfpu_gis.core.dem import plan
from rbfpu_gis.core.rbf.groups import PointGroup


class Pillar(Constraint):
    """A kind of input that the stages do not know, with a group of its own."""

    def samples(self):
        return {9: np.array([[30.0, 30.0, 60.0]])}

    def groups(self):
        return {9: PointGroup(0.0)}

    def pseudo_observations(self, samples, first_fit, feedback):
        return np.array([[70.0, 70.0, 55.0], [70.0, 30.0, 0.0]])

    def filter_pseudo_observations(self, xyz):
        return xyz[xyz[:, 2] > 0]

    def correction(self, places):
        return lambda z, sigma: np.putmask(z, np.broadcast_to(places.x < 10, z.shape), -1)

    def summary(self):
        return {"pillars": 1}


def test_a_new_constraint_takes_part_through_its_hooks_alone(make, monkeypatch):
    usual = plan.make_constraints
    monkeypatch.setattr(plan, "make_constraints", lambda *arguments: [*usual(*arguments), Pillar()])
    dem = make.draw(make.points(make.scatter(200), 50.0), resolution=5, smoothing=0)
    assert dem.plan.heights([(30, 30), (70, 70), (70, 30)])[0] == pytest.approx([60, 55, 50], abs=0.1)
    np.testing.assert_array_equal(dem.z == -1, dem.x < 10)
    assert dem.plan.summary["pillars"] == 1
