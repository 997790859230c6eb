"""Everything after the search: cells, tree, shortlist and pass."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.cluster.hierarchy
from oracles import entries
from scipy.spatial.distance import cdist
from sklearn.metrics import adjusted_rand_score

import jldme
from jldme import stages
from jldme._refinement.cells import lloyd
from jldme._refinement.moments import MOST_CUTS, filtered_moments
from jldme._refinement.tree import grow, measured, widest
from jldme._rows.dense import Dense
from jldme._rows.nearest import nearest_entry
from jldme._rows.tiles import tile, tile_products, tile_sums


def test_the_tree_is_wards():
    program = jax.jit(lambda leaves: grow(leaves, widest, np.float32(1)))
    for seed in range(10):
        points = np.random.default_rng(seed).standard_normal((16, 3))
        # Leaves far wider than their gaps leave the means alone to decide.
        tree = jax.device_get(program(entries(points, 1 / 16, 100)))
        nodes = scipy.cluster.hierarchy.to_tree(scipy.cluster.hierarchy.ward(points), rd=True)[1]
        expected = [points[node.pre_order()].mean(0) for node in nodes]
        assert cdist(expected, tree.nodes.means[:31]).min(1).max() <= 1e-5


def test_a_cell_of_stray_rows_joins_a_group_only_once_that_is_whole():
    """Slices of a Gaussian, and its two outermost rows. Beside one slice they would be a wide cloud."""
    slices = np.sort(np.random.default_rng(0).standard_normal(2010))[1:-4].reshape(5, -1)
    means, spread = np.r_[slices.mean(1), 0][:, None], np.r_[slices.std(1), 3.6]
    leaves = entries(means, np.r_[np.full(5, 0.06), 3e-4], spread)
    tree = jax.jit(lambda leaves: grow(leaves, widest, np.float32(0.015)))(leaves)
    assert tree.parent[5] == 10


def test_a_light_group_does_not_join_half_of_a_heavy_one():
    """By Ward's criterion alone it would, at `5.2 sqrt(0.015) < 1.6 sqrt(0.45 / 2)`."""
    leaves = entries(np.array([[-0.8], [0.8], [6.0]]), np.array([0.45, 0.45, 0.015]), 0.6)
    tree = jax.jit(lambda leaves: grow(leaves, widest, np.float32(0.015)))(leaves)
    assert tree.parent[:3].tolist() == [3, 3, 4]


@pytest.mark.parametrize("slots", [16, 400])
def test_each_join_is_scored_on_the_rows_of_its_own_sides(slots):
    """Three far groups of four cells each, among unused slots. The longer list takes batches."""
    rng = np.random.default_rng(slots)
    used, cell = rng.permutation(slots)[:12], np.arange(2400) % 12
    X = np.float32(rng.standard_normal((2400, 5)) + 40 * rng.standard_normal((3, 5))[cell % 3])
    X += np.float32(rng.standard_normal((12, 5)) / 3)[cell]
    means, weight, radius = np.zeros((slots, 5)), np.zeros(slots), np.zeros(slots)
    for j, slot in enumerate(used):
        rows = X[cell == j]
        means[slot], weight[slot], radius[slot] = rows.mean(0), 1 / 12, rows.var(0).sum() ** 0.5
    cells = dataclasses.replace(
        entries(means, weight, 1), radius=np.float32(radius), count=np.float32(2400 * weight)
    )
    program = jax.jit(
        lambda X, labels, cells: grow(
            cells, measured(X, np.full(2400, 1 / 2400, "f4"), labels, cells), 0.1
        )
    )
    tree = jax.device_get(program(X, np.int32(used[cell]), cells))

    members = {slot: cell == j for j, slot in enumerate(used)}
    for node in range(slots, slots + 11):
        children = np.flatnonzero(tree.parent == node)
        members[node] = members[children[0]] | members[children[1]]
        sides = [np.float64(X[members[child]]) for child in children]
        line = sides[1].mean(0) - sides[0].mean(0)
        gap, noise = np.linalg.norm(line), sum(x.var(0).sum() / len(x) for x in sides) ** 0.5
        width, fewest = sum((x @ line / gap).std() for x in sides), min(map(len, sides))
        groups = len(set(cell[members[node]] % 3))
        assert tree.mixed[node] == (groups > 1)
        if groups > 1:
            expected = (gap - noise) / width - 4.2 / fewest**0.5
            np.testing.assert_allclose(tree.apart[children], expected, rtol=1e-3)


def test_cells_of_few_rows_in_many_columns_still_sort_themselves():
    """A row is nearer to its own cell's mean than to any other, whatever the cell holds."""
    program = jax.jit(lloyd)
    for seed in range(5):
        rng, truth = np.random.default_rng(seed), np.arange(300) % 3
        X = np.float32(rng.standard_normal((300, 2000)) + 7 * np.eye(3, 2000)[truth])
        start = np.where(rng.random(300) < 0.3, truth, rng.integers(3, size=300))
        cores = entries(np.stack([X[start == j].mean(0) for j in range(3)]), 1 / 3, 1)
        assert (
            adjusted_rand_score(truth, program(Dense(values=X), cores, np.float32(300))[1]) >= 0.9
        )


def test_close_groups_are_also_listed_as_a_whole():
    means = np.float32([[0, 0], [0, 0.1], [5, 0], [5, 0.1], [90, 0], [90, 0.1]])
    listed = jax.device_get(stages.merge(entries(means, 0.1, 1), 0.2))
    places, group = listed.means[listed.valid, 0], listed.reach[listed.valid] > 0
    np.testing.assert_allclose(np.sort(places[group]), [0, 5, 90], atol=1e-5)
    np.testing.assert_allclose(places[~group], [2.5], atol=1e-5)


@pytest.mark.parametrize("slots", [8, 40, 120])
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
    tiling = jax.device_get(jax.jit(tile, static_argnums=2)(X, labels, kinds))
    places, label, real = tiling.places, tiling.labels, tiling.real
    np.testing.assert_array_equal(tiling.rows[..., 0], places)
    np.testing.assert_array_equal(np.sort(places[real]), np.flatnonzero(labels >= 0))
    assert (labels[places] == label[:, None])[label >= 0].all()


@pytest.mark.parametrize("length, d", [(4, 1), (8, 9), (16, 100), (128, 512), (4, 513)])
def test_products_within_tiles_are_numpys(length, d):
    rng = np.random.default_rng(d)
    shapes = (3, length, d), (3, d), (3, length)
    rows, vectors, weights = (rng.standard_normal(shape, np.float32) for shape in shapes)
    products, sums = jax.jit(tile_products)(rows, vectors), jax.jit(tile_sums)(weights, rows)
    np.testing.assert_allclose(products, np.einsum("tld,td->tl", rows, vectors), atol=1e-4)
    np.testing.assert_allclose(sums, np.einsum("tl,tld->td", weights, rows), atol=1e-4)


def test_moments_match_numpy_once_a_hidden_group_is_cut(key):
    rng = np.random.default_rng(0)
    X, labels = np.float32(rng.standard_normal((3000, 30)) / 50), np.arange(3000) % 3
    X[:90:3, 0] += 0.5

    @jax.jit
    def program(X, labels, starts):
        tiles = tile(X, labels, 3)
        return filtered_moments(starts, tiles, (tiles.rows**2).sum(-1), 500.0, 1e-3)

    found = program(X, labels, jax.random.normal(key, (MOST_CUTS, 3, 30)))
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
@pytest.mark.slow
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


@pytest.mark.parametrize("lumps", [6, 8])
@pytest.mark.slow
def test_the_lumps_of_a_class_do_not_crowd_out_its_mean(lumps):
    """Each lump is too light for a group, and over 2.4 from its class's mean. There are five slots."""
    for seed in range(5):
        rng, lump = np.random.default_rng(seed), np.arange(600) % lumps
        X = 3 * np.eye(8)[lump] + 5 * (lump % 2)[:, None] + 0.3 * rng.standard_normal((600, 8))
        keys = jax.random.split(jax.random.key(seed))
        sample = stages.draw_sample(keys[0], X, 0.45)
        cores = stages.search(keys[1], sample)
        listed = stages.shortlist(sample, cores)
        groups, found = listed.entries.means[listed.group], stages.cover(sample, cores, listed)
        assert len(groups) >= 2 and cdist(groups, found.means).min(1).max() == 0
