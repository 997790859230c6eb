"""Everything after the search: cells, tree, shortlist, pass and cover."""

import jax
import numpy as np
import pytest
import scipy.cluster.hierarchy
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

import jldme
from jldme import stages
from jldme._rows._tiles import tile
from jldme.stages._listing._cover import cover, tolerance
from jldme.stages._listing._moments import MOST_PASSES, filtered_moments
from jldme.stages._listing._nearest import nearest_entry
from jldme.stages._listing._scores import widest
from jldme.stages._listing._tree import grow

ALPHA, SLOTS = 0.1, 20


def entries(means, weight, spread, radius=None):
    ones = np.ones(len(means), np.float32)
    spread = np.float32(spread) * ones
    radius = spread * means.shape[1] ** 0.5 if radius is None else np.float32(radius) * ones
    return stages.Entries(
        means=np.float32(means),
        weight=np.float32(weight) * ones,
        count=100 * ones,
        radius=radius,
        spread=spread,
        bound=spread,
        reach=4 * radius,
    )


def generated(rng):
    """Cores that weigh 1 in all, in clumps of any scale, and a full list that ignores them."""
    count = rng.integers(SLOTS, 2 * SLOTS + 1)
    extra = rng.dirichlet(np.ones(count)) * (1 - count * ALPHA / 4)
    weight = np.pad(np.minimum(ALPHA / 4 + extra, ALPHA / 2), (0, 2 * SLOTS - count))
    scale = 10 ** rng.uniform(-3, 3, (3, 2 * SLOTS, 1))
    clumps = scale[0] * rng.standard_normal((2 * SLOTS, 3))
    means = clumps[rng.integers(rng.integers(1, 2 * SLOTS), size=2 * SLOTS)]
    means = means + scale[1] ** rng.random() * rng.standard_normal(means.shape)
    cores = entries(means, weight, scale[2, :, 0] * rng.choice([0, 1e-3, 1]))
    listed = entries(means[:SLOTS] + scale[0, :SLOTS] * rng.standard_normal((SLOTS, 3)), 0.05, 1)
    return listed, rng.random(SLOTS) < rng.random(), cores


def test_the_cover_stands_for_every_core():
    program, rng, restored = jax.jit(cover), np.random.default_rng(0), 0
    for _ in range(500):
        listed, group, cores = generated(rng)
        covered = jax.device_get(program(listed, group, cores, np.float32(ALPHA), SLOTS))
        means, weight = cores.means[cores.valid], cores.weight[cores.valid]
        ranges = np.where(weight > 0.999 * ALPHA / 2, 0, np.sort(cdist(means, means))[:, 1])
        allowed = 3 * np.maximum(np.asarray(tolerance(cores, ALPHA))[cores.valid], ranges)
        assert (cdist(means, covered.means[covered.valid]).min(1) <= 1.001 * allowed).all()
        restored += (covered.means != listed.means).any()
    assert restored > 400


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
    covered = jax.jit(cover)(listed, np.arange(SLOTS) < 19, cores, np.float32(ALPHA), SLOTS)
    assert np.linalg.norm(covered.means[covered.valid], axis=1).min() == 0


def test_the_cover_leaves_a_good_list_alone():
    cores = entries(np.repeat(10 * np.eye(10), 4, axis=0), ALPHA / 4, 1)
    listed = entries(np.tile(10 * np.eye(10), (2, 1)) + 0.1, np.repeat([0.1, 0], 10), 1)
    covered = jax.jit(cover)(listed, listed.valid, cores, np.float32(ALPHA), SLOTS)
    np.testing.assert_array_equal(covered.means, listed.means)
    np.testing.assert_array_equal(covered.weight, listed.weight)


def test_the_tree_is_wards():
    program = jax.jit(lambda leaves: grow(leaves, widest, np.float32(1)))
    for seed in range(10):
        points = np.random.default_rng(seed).standard_normal((16, 3))
        # Leaves far wider than their gaps leave the means alone to decide.
        tree = jax.device_get(program(entries(points, 1 / 16, 100)))
        nodes = scipy.cluster.hierarchy.to_tree(scipy.cluster.hierarchy.ward(points), rd=True)[1]
        expected = [points[node.pre_order()].mean(0) for node in nodes]
        assert cdist(expected, tree.nodes.means[:31]).min(1).max() <= 1e-5


def test_close_groups_are_also_listed_as_a_whole():
    means = np.float32([[0, 0], [0, 0.1], [5, 0], [5, 0.1], [90, 0], [90, 0.1]])
    listed = jax.device_get(stages.merge(entries(means, 0.1, 1), 0.2))
    places, group = listed.means[listed.valid, 0], listed.reach[listed.valid] > 0
    np.testing.assert_allclose(np.sort(places[group]), [0, 5, 90], atol=1e-5)
    np.testing.assert_allclose(places[~group], [2.5], atol=1e-5)


@pytest.mark.parametrize("slots", [8, 80])
def test_nearest_entry_at_mixed_scales(slots):
    rng = np.random.default_rng(0)
    scales, places = (np.repeat(x, slots // 4) for x in ([1e-20, 1, 1, 1e25], [0, 500, 1e6, 1e28]))
    means = np.float32(places[:, None] + 20 * scales[:, None] * rng.standard_normal((slots, 8)))
    labels = np.arange(400) % slots
    X = np.float32(means[labels] + scales[labels, None] * rng.standard_normal((400, 8)))
    listed = entries(means, 0.01, scales)
    np.testing.assert_array_equal(jax.jit(nearest_entry)(X, listed, listed.valid), labels)


def test_repeated_rows_find_their_entry_in_high_dimension():
    program, rng = jax.jit(nearest_entry), np.random.default_rng(0)
    for _ in range(20):
        listed = entries(rng.standard_normal((50, 2000)), 0.02, 0)
        np.testing.assert_array_equal(program(listed.means, listed, listed.valid), np.arange(50))


@pytest.mark.parametrize(("n", "kinds"), [(1000, 7), (70_000, 40_000)])
def test_tiles_hold_every_labelled_row_once(n, kinds):
    labels = np.random.default_rng(0).integers(-1, kinds - 1, n, np.int32)
    X = np.arange(n, dtype=np.float32)[:, None]
    rows, label, real = jax.device_get(jax.jit(tile, static_argnums=2)(X, labels, kinds))
    places = rows[..., 0].astype(int)
    np.testing.assert_array_equal(np.sort(places[real]), np.flatnonzero(labels >= 0))
    assert (labels[places] == label[:, None])[label >= 0].all()


def test_moments_match_numpy_once_a_hidden_group_is_cut(key):
    rng = np.random.default_rng(0)
    X, labels = np.float32(rng.standard_normal((3000, 30)) / 50), np.arange(3000) % 3
    X[:90:3, 0] += 0.5

    @jax.jit
    def program(X, labels, starts):
        rows, labels, real = tile(X, labels, 3)
        return filtered_moments(starts, rows, (rows**2).sum(-1), labels, real, 500.0, 1e-3)

    found = program(X, labels, jax.random.normal(key, (MOST_PASSES, 3, 30)))
    for cell in range(3):
        rows = X[(labels == cell) & (X[:, 0] < 0.25)]
        values = np.linalg.eigvalsh(np.cov(rows.T, bias=True))
        assert found.count[cell] == len(rows)
        np.testing.assert_allclose(found.mean[cell], rows.mean(0), atol=1e-6)
        assert found.radius[cell] == pytest.approx(values.sum() ** 0.5, rel=1e-4)
        assert found.spread[cell] <= 1.0001 * values[-1] ** 0.5 <= 1.0002 * found.bound[cell]


SHAPES = {
    "round": lambda rng, n: rng.standard_normal((n, 2)),
    "elongated": lambda rng, n: rng.standard_normal((n, 2)) * [1, 0.25],
    "one dimension": lambda rng, n: rng.standard_normal((n, 2)) * [1, 0],
    "skewed": lambda rng, n: rng.exponential(size=(n, 2)) * [1, 0.5],
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_groups_that_stand_apart_get_one_label(shape):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        truth = np.repeat(rng.permutation(8), [2000] * 3 + [100] * 5)
        X = np.float32(shape(rng, len(truth)) + truth[:, None] * [20, 0])
        found = jldme.output_list(jax.random.key(seed), X, 0.015)
        labels = np.asarray(jldme.assign(found, X))
        assert adjusted_rand_score(truth, labels) >= 0.95
        assert np.asarray(found.is_group)[labels[labels >= 0]].all()


def test_a_class_of_tighter_clusters_is_listed_whole_and_in_parts():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        topics = 40 * rng.standard_normal((3, 1, 16)) + 4 * rng.standard_normal((3, 3, 16))
        X = np.float32(topics[:, :, None] + rng.standard_normal((3, 3, 222, 16)))
        found = jax.device_get(jldme.output_list(jax.random.key(seed), X.reshape(-1, 16), 0.1))
        parts, wholes = X.mean(2).reshape(-1, 16), X.mean((1, 2))
        assert cdist(parts, found.means[found.is_group]).min(1).max() <= 0.05
        assert cdist(wholes, found.means[found.valid & ~found.is_group]).min(1).max() <= 0.05
