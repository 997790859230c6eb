"""The cover keeps the search's bound, and takes nothing from a core without need."""

import dataclasses

import jax
import numpy as np
import pytest
from oracles import entries
from scipy.spatial.distance import cdist

from jldme._refinement import cover
from jldme._refinement.cover import nearest_weights, tolerance
from jldme._rows.dense import Dense
from jldme._search.cores import with_earlier

ALPHA, SLOTS = 0.1, 20


@jax.jit
def covered(listed, group, cores):
    alpha = np.float32(ALPHA)
    return cover.covered(
        listed, group, cores, alpha=alpha, longest=SLOTS, weigh=lambda cores: cores.weight
    )


def gaps(cores, listed):
    return cdist(cores.means[cores.valid], np.asarray(listed.means)[np.asarray(listed.valid)])


def generated(rng):
    """Cores of any weights, in clumps of any scale, and a list that ignores many of them."""
    count = rng.integers(2, 2 * SLOTS + 1)
    weight = np.pad(rng.dirichlet(np.full(count, 10 ** rng.uniform(0, 2))), (0, 2 * SLOTS - count))
    scale = 10 ** rng.uniform(-3, 3, (3, 2 * SLOTS, 1))
    clumps = scale[0] * rng.standard_normal((2 * SLOTS, 3))
    means = clumps[rng.integers(rng.integers(1, 2 * SLOTS), size=2 * SLOTS)]
    means = means + scale[1] ** rng.random() * rng.standard_normal(means.shape)
    cores = entries(means, weight, scale[2, :, 0] * rng.choice([0, 1e-3, 1]))
    used = rng.random(SLOTS) < rng.choice([0.7, 1, 1])
    places = means[:SLOTS] + scale[0, :SLOTS] * rng.standard_normal((SLOTS, 3))
    return entries(places, 0.05 * used, 1), used & (rng.random(SLOTS) < rng.random()), cores


def ranges(cores):
    between, weight = gaps(cores, cores), cores.weight[cores.valid]
    order = np.argsort(between)
    enough = (np.cumsum(weight[order], 1) >= 1.01 * ALPHA / 2).argmax(1)
    own = np.asarray(tolerance(cores, ALPHA))[cores.valid]
    return np.maximum(own, np.sort(between)[np.arange(len(own)), enough])


def test_every_core_ends_within_three_ranges_of_an_entry():
    rng, restored = np.random.default_rng(0), 0
    for _ in range(500):
        listed, group, cores = generated(rng)
        after = covered(listed, group, cores)
        assert (gaps(cores, after).min(1) <= 3.001 * ranges(cores)).all()
        restored += (after.means != listed.means).any()
    assert restored > 400


def test_no_core_is_worse_off_while_there_are_slots_that_none_needs():
    rng, cases = np.random.default_rng(1), 0
    for _ in range(1000):
        listed, group, cores = generated(rng)
        before, spare = gaps(cores, listed), ~group
        spare[np.flatnonzero(listed.valid)[before.argmin(1)]] = False
        if (before.min(1) > 0.999 * ranges(cores)).sum() <= spare.sum():
            after = covered(listed, group, cores)
            assert (gaps(cores, after).min(1) <= 1.0001 * before.min(1)).all()
            # A group stays if its mean is in range of a core. Any other may go to a core in need.
            near = (cdist(listed.means, cores.means[cores.valid]) <= 0.999 * ranges(cores)).any(1)
            np.testing.assert_array_equal(after.means[group & near], listed.means[group & near])
            cases += 1
    assert cases > 200


def test_the_slot_that_does_the_least_harm_goes():
    """Every entry is some core's nearest, and a heavy core far away has none."""
    means = np.c_[100.0 * np.arange(SLOTS + 1), np.zeros(SLOTS + 1)]
    means[7] = means[8] + [0, 0.3]
    weights = np.where(np.isin(np.arange(SLOTS + 1), (7, 8)), 0.026, 0.052)
    cores = entries(means, weights, 1)
    after = covered(entries(means[:SLOTS], 0.05, 1), np.zeros(SLOTS, bool), cores)
    assert gaps(cores, after).min(1).max() == pytest.approx(0.3)


@pytest.mark.parametrize("seed", range(10))
def test_point_masses_do_not_push_out_the_entry_of_two_light_cores(seed):
    """The light cores' range takes in hostile points, so the bound alone would let that entry go."""
    rng = np.random.default_rng(seed)
    points = rng.normal([6, 0], 1, (18, 2))
    weights = np.r_[np.full(18, 0.5), 0.4, 0.4] * ALPHA
    cores = entries(np.vstack([points, [[0, 1.1], [0, -1.1]]]), weights, 0)
    # No listed entry is quite on a hostile point, so each point takes a slot of its own.
    means = np.vstack([points + 0.01, [[0, 0], [0, 0.7]]])
    listed = entries(means, np.r_[np.full(18, 2), 1, 0.6] * ALPHA, 1)
    after = covered(listed, np.arange(SLOTS) < 19, cores)
    assert np.linalg.norm(after.means[after.valid], axis=1).min() == 0


def test_a_lone_light_core_is_kept_for_the_rows_that_are_nearest_to_it():
    """It removed half a unit, like each of 39 decoys, but two units of rows lie about it."""
    rng = np.random.default_rng(0)
    means = np.vstack([1e4 * rng.standard_normal((39, 3)), np.zeros((1, 3))])
    X = np.float32(np.vstack([np.repeat(means[:39], 23, 0), rng.standard_normal((100, 3))]))
    X = np.vstack([X, np.full((3, 3), np.nan, "f4")])
    cores, listed = entries(means, ALPHA / 4, [0] * 39 + [1]), entries(means[:SLOTS], 0.05, 0)
    counts = jax.jit(nearest_weights)(Dense(values=X), cores)
    np.testing.assert_array_equal(counts, [23] * 39 + [100])
    after = covered(listed, listed.valid, entries(means, counts / len(X), cores.spread))
    assert np.linalg.norm(after.means, axis=1).min() == 0


def lone_cores(count, spread):
    """Cores far apart, each with an entry that is 1 away along the second axis."""
    means = np.c_[100.0 * np.arange(count), np.zeros(count)]
    listed = np.resize(means + np.array([0, 1]), (SLOTS, 2))
    return entries(means, 0.06, spread), listed


def test_free_slots_go_to_the_worst_served_cores_whatever_their_tolerance():
    cores, means = lone_cores(15, np.linspace(1, 5, 15))
    listed = entries(means, np.where(np.arange(SLOTS) < 15, 0.1, 0), 1)
    after = covered(listed, np.zeros(SLOTS, bool), cores)
    np.testing.assert_array_equal(gaps(cores, after).min(1), np.arange(15) >= 5)


def test_a_light_alternative_that_no_core_would_miss_gives_way():
    cores, means = lone_cores(19, np.linspace(1, 5, 19))
    means[-1] = -50
    after = covered(entries(means, np.r_[np.full(19, 0.1), 0.05], 1), np.arange(SLOTS) < 0, cores)
    np.testing.assert_array_equal(gaps(cores, after).min(1), np.arange(19) >= 1)


@pytest.mark.parametrize(("weight", "stays"), [(ALPHA, True), (ALPHA / 2, False)])
def test_a_core_of_less_than_a_unit_does_not_evict_the_heavy_entry_in_its_range(weight, stays):
    """The list is crowded, and every other slot goes to a net point."""
    means = np.c_[100.0 * np.arange(SLOTS), np.zeros(SLOTS)]
    cores = entries(means, np.r_[0.012, np.full(SLOTS - 1, 0.052)], 0.1)
    listed = np.vstack([[0, 3], np.full((SLOTS - 1, 2), -1e4)])
    after = covered(entries(listed, weight, 3), np.zeros(SLOTS, bool), cores)
    np.testing.assert_array_equal(gaps(cores, after).min(1), np.r_[3 * stays, np.zeros(SLOTS - 1)])


@pytest.mark.parametrize("width", [1, 5])
def test_a_core_is_listed_beside_a_group_only_if_that_is_much_wider(width):
    cores, means = lone_cores(10, 1.5)
    listed = entries(means, np.where(np.arange(SLOTS) < 10, 0.1, 0), 1.5 * width)
    assert covered(listed, listed.valid, cores).valid.sum() == (10 if width == 1 else 20)


def test_a_group_that_no_core_would_miss_goes_before_an_entry_that_one_would():
    cores, _ = lone_cores(SLOTS, 0)
    means = np.array(cores.means)
    means[-1], means[0] = -1000, means[0] + [0, 1e-3]
    cores = dataclasses.replace(cores, spread=np.float32(np.arange(SLOTS) == 0))
    after = covered(entries(means, 0.1, 1), np.arange(SLOTS) == SLOTS - 1, cores)
    assert gaps(cores, after).min(1).max() <= 1.001e-3


def test_a_good_list_is_left_alone():
    cores = entries(np.repeat(10 * np.eye(10), 4, axis=0), ALPHA / 4, 1)
    listed = entries(np.tile(10 * np.eye(10), (2, 1)) + 0.1, np.repeat([0.1, 0], 10), 1)
    after = covered(listed, listed.valid, cores)
    np.testing.assert_array_equal(after.means, listed.means)
    np.testing.assert_array_equal(after.weight, listed.weight)


def test_an_earlier_list_moves_no_core_by_more_than_its_spread():
    """Heavy entries lie at all distances, and cores of few rows have a large standard error."""
    rng, moved = np.random.default_rng(2), 0
    for _ in range(100):
        cores = generated(rng)[2]
        cores = dataclasses.replace(cores, count=np.float32(10 ** rng.uniform(0, 3, 2 * SLOTS)))
        lures = cores.spread[:, None] * 10 ** rng.uniform(-2, 1, (2 * SLOTS, 1))
        means = np.float32(cores.means + lures * rng.standard_normal(cores.means.shape))
        moves = jax.jit(with_earlier)(cores, entries(means, 1, 0)).means - cores.means
        assert (np.linalg.norm(moves, axis=1) <= 1.0001 * cores.spread).all()
        moved += np.asarray(moves).any(1).sum()
    assert moved > 500
