import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jldme


def as_tree(X):
    return {"layer": (X[:, :12].reshape(-1, 3, 4), X[:, 12:15]), "scale": X[:, 15]}


def test_a_tree_is_decoded_as_its_matrix(key, data, found):
    tree, trusted = as_tree(data.X), data.X[data.inlier][:5]
    listed = jldme.tree.output_list(key, tree, 0.1)
    chex.assert_trees_all_equal(listed.means, as_tree(found.means))
    assert jldme.tree.select(listed, as_tree(trusted)) == jldme.select(found, trusted)
    np.testing.assert_array_equal(jldme.tree.assign(listed, tree), jldme.assign(found, data.X))


@pytest.mark.slow
def test_mixed_types_under_jit_vmap_and_scan(key):
    rng = np.random.default_rng(0)
    centres = 30 * np.arange(3)[np.arange(30) % 3]
    rows = centres[:, None] + rng.standard_normal((2, 2, 30, 3))
    trees = {
        "half": jnp.asarray(rows[..., :2], jnp.bfloat16),
        "other": jnp.asarray(rows[..., 2], jnp.float16),
    }

    def step(key, tree):
        key, own = jax.random.split(key)
        found = jldme.tree.output_list(own, tree, 0.33)
        trusted = jax.tree.map(lambda leaf: leaf[1:9:3], tree)
        pick, mean = jldme.tree.select(found, trusted), jldme.tree.select_mean(found, trusted)
        matrix = jnp.hstack([jnp.float32(tree["other"][:, None]), jnp.float32(tree["half"])])
        flat = jldme.output_list(own, matrix, 0.33)
        expected = {"other": flat.means[pick, 0], "half": flat.means[pick, 1:]}
        return key, (mean, expected, jldme.tree.assign(found, tree), jldme.assign(flat, matrix))

    run = jax.jit(jax.vmap(lambda key, trees: jax.lax.scan(step, key, trees)[1]))
    means, expected, labels, expected_labels = run(jax.random.split(key), trees)
    chex.assert_trees_all_close((means, labels), (expected, expected_labels), atol=1e-3)
    # The entry is the exact mean of the ten honest rows, or of nine if one lies beyond its reach.
    honest = np.float32(np.concatenate([trees["half"], trees["other"][..., None]], -1))[:, :, 1::3]
    subsets = np.vstack([np.full(10, 1 / 10), (1 - np.eye(10)) / 9]) @ honest
    ours = np.concatenate([means["half"], means["other"][..., None]], -1)
    assert np.abs(subsets - ours[:, :, None]).max(-1).min(-1).max() <= 1e-3
    honest, others = labels[..., centres == 30], labels[..., centres != 30]
    assert ((honest == honest.max(-1, keepdims=True)).sum(-1) >= 9).all()
    assert (others != honest.max(-1, keepdims=True)).all()


def test_faults_are_named_by_path(key, data):
    tree = as_tree(data.X)
    found = jldme.tree.output_list(key, tree, 0.1)
    for call, message in (
        (lambda: jldme.output_list(key, tree, 0.1), r"jldme\.tree\.output_list"),
        (lambda: jldme.select(found, data.X), r"jldme\.tree"),
        (lambda: jldme.tree.output_list(key, {}, 0.1), "no leaves"),
        (lambda: jldme.tree.output_list(key, tree | {"b": 1.0}, 0.1), r"X\['b'\] is a scalar"),
        (lambda: jldme.tree.output_list(key, tree | {"b": np.ones(7)}, 0.1), r"X\['b'\] has 7"),
        (lambda: jldme.tree.assign(found, {"layer": tree["layer"]}), r"X\['scale'\] is missing"),
        (lambda: jldme.tree.select(found, tree | {"scale": data.X}), r"trusted\['scale'\] have"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            call()


def with_bookkeeping(key, data):
    n = len(data.X)
    return {
        "weights": data.X / 100,
        "steps": np.where(data.inlier, 2**40, np.random.default_rng(0).integers(10**6, size=n)),
        "flag": jnp.asarray(data.inlier),
        "key": jax.random.split(key, n),
        "tangent": np.zeros((n, 2), jax.dtypes.float0),
    }


def test_leaves_that_are_not_floats_count_in_no_distance(key, data):
    tree = with_bookkeeping(key, data)
    found = jldme.tree.output_list(key, tree, 0.1)
    plain = jldme.output_list(key, tree["weights"], 0.1)
    np.testing.assert_array_equal(found.means["weights"], plain.means)
    np.testing.assert_array_equal(
        jldme.tree.assign(found, tree), jldme.assign(plain, tree["weights"])
    )
    mean = jldme.tree.select_mean(found, jax.tree.map(lambda leaf: leaf[data.inlier], tree))
    assert mean["steps"] == 2**40 and mean["flag"] and data.error(100 * mean["weights"]) <= 0.1
    forms = jax.tree.map(lambda leaf: (leaf.shape[1:], leaf.dtype), tree)
    assert jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), mean) == forms
    traced = jax.eval_shape(lambda tree: jldme.tree.output_list(key, tree, 0.1), tree)
    assert traced.means["key"].shape == (20,) and traced.means["steps"].dtype == np.int32


def test_without_floats_the_integers_are_the_data(key, data):
    found = jldme.tree.output_list(key, as_tree(np.round(100 * data.X).astype(np.int16)), 0.1)
    assert np.abs(found.means["scale"] / 100 - data.mean[15]).min() <= 0.01
    with pytest.raises(ValueError, match="only keys"):
        jldme.tree.output_list(key, {"key": jax.random.split(key, 50)}, 0.1)


@pytest.mark.parametrize(
    "client",
    [
        {"w": np.ones((10, 3)), "b": np.ones(10)},
        {"w": np.ones((50, 3)), "b": np.ones(3)},
        np.ones(900),
        {"b": 1.0},
    ],
)
def test_one_tree_for_each_client_is_refused(key, client):
    with pytest.raises(ValueError, match=r"jnp\.stack"):
        jldme.tree.output_list(key, [client] * 20, 0.2)


def test_layers_that_are_all_alike_still_work(key, data):
    def shapes(tree, alpha):
        return jax.eval_shape(lambda tree: jldme.tree.output_list(key, tree, alpha), tree).means

    layers = np.hsplit(data.X, 16)
    assert shapes(tuple(layers), 0.1)[0].shape == shapes(layers[:4], 0.1)[0].shape == (20, 1)
    with pytest.warns(RuntimeWarning, match="If each tree is a row"):
        assert shapes(layers[:4], 0.5)[0].shape == (4, 1)


def test_wide_leaves_are_checked_beside_any_others(key, data):
    times = data.X[:, 1:].astype(float) + 1.7e9

    def call(x):
        return jldme.tree.output_list(key, {"x": x, "time": times}, 0.1)

    for form in (call, jax.jit(call), lambda x: call(np.asarray(x))):
        with pytest.raises(ValueError, match=r"X\['time'\].*jax_enable_x64"):
            form(jnp.asarray(data.X[:, :1]))


def test_no_pick_gives_nan_and_never_another_entry(key, data, found):
    nothing = np.full((3, 16), np.nan, "f4")
    assert np.isnan(jax.jit(jldme.select_mean)(found, nothing)).all()
    listed = jldme.tree.output_list(key, as_tree(data.X), 0.1)
    mean = jax.jit(jldme.tree.select_mean)(listed, as_tree(nothing))
    assert all(np.isnan(leaf).all() for leaf in jax.tree.leaves(mean))
