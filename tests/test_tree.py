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


def test_mixed_types_under_jit_vmap_and_scan(key):
    rng = np.random.default_rng(0)
    centres = 30 * np.arange(3)[np.arange(30) % 3]
    rows = centres[:, None] + rng.standard_normal((2, 2, 30, 3))
    trees = {
        "half": jnp.asarray(rows[..., :2], jnp.bfloat16),
        "count": jnp.asarray(np.round(rows[..., 2]), jnp.int32),
    }

    def step(key, tree):
        key, own = jax.random.split(key)
        found = jldme.tree.output_list(own, tree, 0.33)
        pick = jldme.tree.select(found, jax.tree.map(lambda leaf: leaf[1:9:3], tree))
        mean = jax.tree.map(lambda leaf: leaf[pick], found.means)
        matrix = jnp.hstack([jnp.float32(tree["count"][:, None]), jnp.float32(tree["half"])])
        flat = jldme.output_list(own, matrix, 0.33)
        expected = {"count": flat.means[pick, 0], "half": flat.means[pick, 1:]}
        return key, (mean, expected, jldme.tree.assign(found, tree), jldme.assign(flat, matrix))

    run = jax.jit(jax.vmap(lambda key, trees: jax.lax.scan(step, key, trees)[1]))
    means, expected, labels, expected_labels = run(jax.random.split(key), trees)
    chex.assert_trees_all_close((means, labels), (expected, expected_labels), atol=1e-3)
    honest = jax.tree.map(lambda leaf: np.float32(leaf)[:, :, 1::3].mean(2), trees)
    chex.assert_trees_all_close(means, honest, atol=1e-3)
    assert ((labels == labels[..., 1:2]) == (centres == 30)[None, None]).all()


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
