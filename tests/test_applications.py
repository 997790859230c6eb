import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse

import jldme
from jldme.datasets import mixture, semirandom_graph
from jldme.plot import plot_candidates


def with_means(found, means):
    return dataclasses.replace(
        found, means=jax.numpy.asarray(means, "float32"), valid=found.valid | True
    )


def test_select_in_high_dimension_with_heavy_tails(found):
    rng = np.random.default_rng(0)
    candidates = with_means(found, np.eye(20, 2000) * 5)
    rows = np.eye(20, 2000)[7] * 5 + rng.standard_normal((200, 7, 2000)) * np.sqrt(
        1 / rng.chisquare(3, (200, 7, 1))
    )
    rows[:, 0], rows[:, 1, 3] = np.nan, 1e30
    picks = jax.vmap(lambda trusted: jldme.select(candidates, trusted))(np.float32(rows))
    assert np.mean(picks == 7) >= 0.98


def test_select_and_assign(data, found):
    best = jldme.select(found, data.X[data.inlier][:3])
    assert data.error(found.means[best]) <= 0.01
    trusted = data.X[data.inlier][:7].astype(float)
    assert jldme.select(found, np.vstack([trusted[1:], np.full(16, 1e300)])) == best
    assert jldme.select(found, [trusted[0], trusted[0] + 1e-13]) == best
    X = data.X.copy()
    X[0, 0], X[1, 0], X[2] = np.nan, np.inf, 1e6
    labels = np.asarray(jldme.assign(found, X))
    assert (labels[:3] == -1).all()
    np.testing.assert_array_equal(labels[3:] == best, data.inlier[3:])


def test_an_empty_list_explains_nothing(data, found):
    empty = dataclasses.replace(found, means=found.means * np.nan, valid=found.valid & False)
    assert jldme.select(empty, data.X[:3]) == -1
    assert (jldme.assign(empty, data.X) == -1).all()


@pytest.mark.parametrize("seed", [0, 1, 2, 18, 31])
@pytest.mark.slow
def test_each_component_gets_one_entry_and_one_label(seed):
    weights, widths = (
        [0.3, 0.25, 0.2, 0.1, 0.05, 0.03, 0.02],
        np.roll([1, 2, 0.5, 1, 1.5, 0.7, 1], seed),
    )
    data = mixture(seed, 8000, 24, weights, widths=widths, separation=30)
    found = jldme.output_list(jax.random.key(seed), data.X, 0.02)
    labels = np.asarray(jldme.assign(found, data.X))
    for component, mean in enumerate(data.means):
        distances = np.linalg.norm(np.asarray(found.means) - mean, axis=1) / widths[component]
        distances = np.where(found.is_group, distances, np.inf)
        # The outliers have wide entries of their own, which may lie anywhere.
        as_tight = np.asarray(found.spread) <= 3 * widths[component]
        assert distances.min() <= 0.1 and (distances[as_tight] <= 5).sum() == 1
        assert np.mean((labels == distances.argmin()) == (data.labels == component)) >= 0.999


def test_pool_keeps_the_best_entry(data, found):
    lists = [found] + [jldme.output_list(jax.random.key(seed), data.X, 0.1) for seed in (1, 2)]
    pooled = jldme.pool(lists)
    assert pooled.is_group.sum() == 10 and data.error(pooled.means) <= 0.01
    # Moved entries are no repeats. They are groups too only where they reach other rows.
    for shift, groups in ((1, 10), (1000, 20)):
        moved = dataclasses.replace(found, means=found.means + shift)
        pooled = jldme.pool([found, moved, found])
        assert pooled.size >= 20 and pooled.is_group.sum() == groups


@pytest.mark.slow
def test_the_groups_of_a_pooled_sweep_label_the_rows_once():
    """At the larger alphas a list can only join the six groups, in one way or another."""
    sweep = jax.vmap(jldme.output_list, (0, None, 0))
    for seed in range(5):
        rng = np.random.default_rng(seed)
        centres, classes = 3 * rng.standard_normal((6, 16)), np.arange(2000) % 6
        X = np.float32(centres[classes] + rng.standard_normal((2000, 16)))
        keys = jax.random.split(jax.random.key(seed), 6)
        lists = sweep(keys, X, np.float32([0.9, 0.7, 0.5, 0.3, 0.15, 0.05]))
        pooled = jax.device_get(jldme.pool(lists))
        assert pooled.is_group.sum() == 6 < pooled.size
        assert 0.99 <= pooled.weight[pooled.is_group].sum() <= 1.001
        labels = np.asarray(jldme.assign(pooled, X))
        assert (
            labels == np.int32([np.median(labels[i::6]) for i in range(6)])[classes]
        ).mean() >= 0.99


@pytest.mark.parametrize(("a", "b"), [(160, 24), (24, 160)])
@pytest.mark.parametrize("given", [False, True])
def test_planted_partition(key, a, b, given):
    graph = semirandom_graph(1, 400, 0.25, a, b)
    found = jldme.planted_partition(
        key, graph.adjacency, 0.25, **({"a": a, "b": b} if given else {})
    )
    assert (np.asarray(found.sets) != graph.planted).sum(1).min() <= 1
    assert len(np.unique(found.sets, axis=0)) == found.size


@pytest.mark.parametrize(
    "form", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, sparse.BCOO.fromdense]
)
def test_sparse_adjacency(key, form):
    adjacency = semirandom_graph(1, 400, 0.25, 160, 24).adjacency
    expected = jldme.planted_partition(key, adjacency, 0.25).sets
    np.testing.assert_array_equal(
        jldme.planted_partition(key, form(adjacency), 0.25).sets, expected
    )


def test_planted_partition_traces(key):
    batch = jax.vmap(
        lambda A, alpha, a: jldme.planted_partition(key, A, alpha, a=a, b=1.0, min_alpha=0.25)
    )
    shapes = jax.eval_shape(batch, np.ones((3, 50, 50), bool), np.full(3, 0.3), np.full(3, 9.0))
    assert shapes.sets.shape == (3, 16, 50)


def test_refusals(key, data, found):
    square = np.ones((9, 9))
    for call, message in (
        (
            lambda: jldme.planted_partition(key, scipy.sparse.coo_array((10**8, 10**8)), 0.1),
            "the limit is",
        ),
        (lambda: jldme.planted_partition(key, square[1:], 0.5), "square"),
        (lambda: jldme.planted_partition(key, square, 0.5, a=3), "both a and b"),
        (lambda: jldme.planted_partition(key, square, 0.5, a=3, b=3), "must differ"),
        (lambda: jldme.select(found, data.X[:3, :5]), "trusted has 5 columns"),
        (lambda: jldme.select(found, data.X[:3] * np.nan), "no finite row"),
        (lambda: jldme.assign(data.X, found), "order of the arguments"),
        (lambda: jldme.pool([]), "empty"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def test_plot_keeps_the_entries_apart(data, found):
    patches = plot_candidates(found, data.X).patches
    circles = [patch for patch in patches if patch.get_linestyle() in ("-", "solid")]
    assert len(patches) == found.size > len(circles)
    centres = np.array([circle.center for circle in circles])
    gaps = np.linalg.norm(centres[:, None] - centres, axis=-1)[np.triu_indices(10, 1)]
    assert len(circles) == 10 and gaps.min() >= 2 * circles[-1].radius


@pytest.mark.slow
def test_cores_of_a_few_rows_do_not_spoil_the_pick():
    """Such a core is tighter than its group by chance. If it were listed, three rows would pick it."""
    errors = []
    for seed in range(40):
        X = 30 * (np.arange(90) % 3)[:, None] + np.random.default_rng(seed).standard_normal((90, 3))
        found = jldme.output_list(jax.random.key(seed), X, 0.33)
        errors.append(np.linalg.norm(jldme.select_mean(found, X[1:9:3]) - X[1::3].mean(0)))
    assert np.mean(errors) < 0.05
