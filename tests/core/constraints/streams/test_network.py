import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rbfpu_gis.core.constraints.streams.constraint import contradictions, even_profile, falling_profile
from rbfpu_gis.core.constraints.streams.network import bridge_gaps, directed, split_at_junctions
from rbfpu_gis.core.geometry.lines import Lines
from rbfpu_gis.core.geometry.resample import subdivide


def lines_of(*paths):
    xyz = np.insert(np.concatenate(paths).astype(float), 2, 0.0, axis=1)
    return subdivide(Lines.of_sizes(xyz, np.array([len(path) for path in paths]), np.arange(len(paths))), 1.0)


def network_of(lines, ground, cost=5.0, lake=None):
    lake = np.full(len(lines.xyz), -1) if lake is None else lake
    network, rows = split_at_junctions(lines, lake)
    network, _ = directed(network, ground(*lines.xyz[rows, :2].T), np.full(len(rows), cost))
    return network, ground(*network.reaches.xyz[:, :2].T)


def runs(network):
    xy = network.reaches.xyz[:, :2].tolist()
    return [(tuple(xy[a]), tuple(xy[b])) for a, b in zip(network.reaches.first, network.reaches.last, strict=True)]


def test_a_tributary_runs_to_the_river_although_its_head_lies_in_a_false_hollow():
    lines = lines_of([(0, 0), (10, 0), (20, 0)], [(10, 0), (10, 8)])
    network, _ = network_of(lines, lambda x, y: 20 - x - 0.3 * y)
    assert set(runs(network)[:2]) == {((0, 0), (10, 0)), ((10, 8), (10, 0))}
    assert runs(network)[2] == ((10, 0), (20, 0))


def test_lines_that_meet_on_a_divide_run_to_both_sides():
    network, _ = network_of(lines_of([(0, 0), (10, 0)], [(10, 0), (22, 0)]), lambda x, y: 30 - 2 * abs(x - 10))
    assert set(runs(network)) == {((10, 0), (0, 0)), ((10, 0), (22, 0))}


def test_both_arms_of_a_braid_run_the_same_way():
    lines = lines_of([(0, 0), (5, 0)], [(15, 0), (10, 3), (5, 0)], [(5, 0), (10, -3), (15, 0)], [(15, 0), (20, 0)])
    network, _ = network_of(lines, lambda x, y: -0.1 * x + np.sin(x))
    assert all(start[0] < end[0] for start, end in runs(network))


def test_a_lake_joins_the_streams_that_end_at_it():
    lines = lines_of([(0, 0), (10, 0)], [(30, 0), (20, 0)])
    lake = np.where(np.isin(lines.xyz[:, 0], (10, 20)), 0, -1)
    # By its own ends, the first line would run away from the lake.
    network, _ = network_of(lines, lambda x, y: np.interp(x, [0, 10, 20, 30], [9, 10, 10, 0]), lake=lake)
    assert runs(network) == [((0, 0), (10, 0)), ((20, 0), (30, 0))]


def test_gaps_are_bridged_to_a_near_line_or_a_facing_end():
    lines = lines_of([(0, 0), (10, 0)], [(5, 1.5), (5, 9)], [(15, 0), (20, 0)], [(20, 5), (12, 5)])
    bridges = (
        bridge_gaps(lines, 2.0, lambda xy: (-0.1 * xy[:, 0], 0 * xy[:, 0])).xyz[len(lines.xyz) :, :2].reshape(-1, 2, 2)
    )
    assert {frozenset(map(tuple, ends)) for ends in bridges.tolist()} == {
        frozenset({(5, 1.5), (5, 0)}),
        frozenset({(10, 0), (15, 0)}),
    }


def test_two_streams_that_rise_on_one_hill_are_not_joined():
    lines = lines_of([(0, 0), (10, 0)], [(15, 0), (25, 0)])
    bridged = bridge_gaps(lines, 2.0, lambda xy: (-abs(xy[:, 0] - 12.5), np.full(len(xy), 0.5)))
    assert len(bridged) == 2


def test_streams_that_share_a_mouth_run_to_it():
    lines = lines_of([(0, 0), (-10, 10)], [(10, 10), (0, 0)])
    network, rows = split_at_junctions(lines, np.full(len(lines.xyz), -1))
    reaches = directed(network, lines.xyz[rows, 1], np.full(len(rows), 20.0))[0].reaches
    assert reaches.xyz[reaches.last, :2].tolist() == [[0, 0], [0, 0]]


def test_a_culvert_takes_out_the_embankment_and_not_the_valley_above_it():
    network, z = network_of(lines_of([(0, 0), (40, 0)]), lambda x, y: -0.1 * x + 3.0 * (abs(x - 30) < 1.5))
    wrong = contradictions(network, z - 0.2, z + 0.2, np.zeros(len(z), bool))
    assert network.reaches.xyz[wrong, 0].tolist() == [29, 30, 31]


def test_the_even_profile_is_straight_between_its_pins():
    network, z = network_of(lines_of([(0, 0), (4, 0)], [(4, 0), (10, 0)]), lambda x, y: 10 - x**2 / 10)
    x = network.reaches.xyz[:, 0]
    np.testing.assert_allclose(even_profile(network, z, np.isin(x, (0, 10)), x < 0), 10 - x, atol=0.01)


@given(st.integers(0, 10_000))
def test_any_tangle_gets_a_profile_that_falls_within_its_bounds(seed):
    rng = np.random.default_rng(seed)
    paths = [rng.permutation(16)[: rng.integers(2, 5)] for _ in range(rng.integers(1, 8))]
    lines, phase = lines_of(*(5 * np.column_stack(np.divmod(path, 4)) for path in paths)), rng.uniform(0, 6)
    network, z = network_of(lines, lambda x, y: 0.3 * x + np.sin(x / 2 + phase) + np.cos(y / 3))
    cut = contradictions(network, z - 0.4, z + 0.4, np.zeros(len(z), bool))
    profile, reaches = falling_profile(network, z, z - 0.4, z + 0.4, cut, 1e-4), network.reaches
    assert np.abs(profile - z).max() <= 0.4 + 1e-9
    assert (np.diff(profile)[reaches.segments] <= 1e-9)[~cut[reaches.segments] & ~cut[reaches.segments + 1]].all()
    upper, lower = np.nonzero(network.nodes[:, 1, None] == network.nodes[:, 0])
    assert (upper < lower).all()
    ends = reaches.last[upper], reaches.first[lower]
    assert (profile[ends[0]] >= profile[ends[1]] - 1e-9)[~cut[ends[0]] & ~cut[ends[1]]].all()
