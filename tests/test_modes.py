"""JAX's own modes and tools, on every public function."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jldme
from jldme import Config, linalg, sdp, stages

FREE, PAPER = Config(dense_limit=0), Config(route="certified", dense_limit=0)
N, D, BUDGET = 80, 40, 0.05


def listed(key, X):
    found = jldme.output_list(key, X[:, :4], 0.5)
    return jldme.select(found, X[:3, :4]), jldme.assign(found, X[:, :4]), jldme.pool(found)


def by_hand(key, X):
    first, second = jax.random.split(key)
    cores = stages.list_loop(first, X, BUDGET, 0.5, config=Config(dense_limit=D))
    return stages.refine(second, X, stages.merge(cores, 0.5), 0.5)


def five_stages(key, X):
    keys, config = jax.random.split(key, 3), Config(remove_weight=stages.nearer_half)
    sample = stages.draw_sample(keys[0], X[:, :4], 0.5, config=config)
    cores = stages.search(keys[1], sample)
    listed = stages.measure(keys[2], X[:, :4], sample, stages.shortlist(sample, cores))
    return cores, listed, stages.cover(sample, cores, listed)


def in_a_tree(key, X):
    tree = {"a": X[:, :3].astype(jnp.bfloat16), "b": X[:, 3].astype(jnp.int32)}
    found = jldme.tree.output_list(key, tree, 0.5)
    return found, jldme.tree.select(found, tree), jldme.tree.assign(found, tree)


def kernels(key, X):
    A, keys = X.T @ X / N, jax.random.split(key, 6)
    return (
        linalg.power_method(keys[0], A),
        linalg.pca(keys[1], lambda block: A @ block, 2, dim=D),
        linalg.expm_action(A, X.T),
        linalg.estimate_log_trace(keys[2], A),
        linalg.estimate_log_inner_products(keys[3], A, X[..., None]),
        linalg.joint_projection(X[0], A, 2),
        linalg.approximate_joint_projection(keys[4], A, A, 2),
    )


CALLS = {
    "list, select, assign, pool": listed,
    "spectral list": lambda key, X: jldme.output_list(key, X, 0.5, config=FREE),
    "long list": lambda key, X: jldme.output_list(key, X[:, :2], 0.025),
    "list in the span": lambda key, X: jldme.output_list(key, jnp.tile(X[:20], (1, 8)), 0.5),
    "traced alpha": lambda key, X: jldme.output_list(key, X, X[0, 0] * 0 + 0.5, min_alpha=0.5),
    "paper's list": lambda key, X: jldme.output_list(key, X, 0.5, config=PAPER),
    "printed list": lambda key, X: jldme.output_list(key, X, 0.5, config=Config(route="printed")),
    "certificate": lambda key, X: jldme.certify(key, X[:3], X, 0.5, 2.0),
    "one mean": lambda key, X: jldme.robust_mean(key, X, 0.8),
    "five stages": five_stages,
    "tree": in_a_tree,
    "stages": by_hand,
    "warm start": lambda key, X: stages.warm_start(key, X, BUDGET, 0.5, config=PAPER),
    "descent": lambda key, X: jldme.descend_cost(key, X, BUDGET, 0.5),
    "removal": lambda key, X: stages.remove_weight(X[0] * 0 + 1 / D, X[0] ** 2),
    "planted": lambda key, X: jldme.planted_partition(key, X[:D] > 0, 0.5),
    "planted, given": lambda key, X: jldme.planted_partition(key, X[:D] > 0, 0.5, a=30, b=10),
    "cost": lambda key, X: jldme.approx_cost(key, X, BUDGET, X[0], 2),
    "free cost": lambda key, X: jldme.approx_cost(key, X, BUDGET, X[0], 2, config=FREE),
    "packing": lambda key, X: sdp.solve_packing(key, X[:, :3, None], X[..., None], 2, config=FREE),
    "decision": lambda key, X: sdp.packing_covering_decision(key, X[:, 0], X[..., None], 2),
    "factored decision": lambda key, X: sdp.packing_covering_decision(
        key, X[:, :3, None], X[..., None], 2
    ),
    "kernels": kernels,
}
calls = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@pytest.fixture(scope="module")
def X():
    return jnp.asarray(np.random.default_rng(0).standard_normal((N, D)), jnp.float32)


@contextlib.contextmanager
def strictly():
    with jax.numpy_dtype_promotion("strict"), jax.debug_key_reuse(True):
        yield


def in_shard_map(call, axes=("sets",)):
    """One data set for each device along the first axis; any other axis replicates."""
    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]).reshape((1,) * len(axes)), axes)

    def each(key, X):
        return jax.tree.map(lambda field: field[None], call(key, X[0]))

    sets = jax.P("sets")
    return jax.jit(jax.shard_map(each, mesh=mesh, in_specs=(jax.P(), sets), out_specs=sets))


@calls
@pytest.mark.slow
def test_strict_modes_serialisation_and_shard_map(call, key, X):
    with strictly():
        exported = jax.export.export(jax.jit(call))(jax.random.PRNGKey(0), X)
    assert jax.export.deserialize(exported.serialize()).out_tree == exported.out_tree
    # Its checks raise on any loop whose state changes the axes that it varies over.
    sharded = jax.eval_shape(in_shard_map(call), key, X[None])
    each = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), sharded)
    chex.assert_trees_all_equal_shapes_and_dtypes(
        each, exported.out_tree.unflatten(exported.out_avals)
    )


@pytest.mark.parametrize(
    "name",
    ["list in the span", "spectral list", "certificate", "one mean", "tree", "planted", "kernels"],
)
@pytest.mark.slow
def test_strict_promotion_in_64_bit_mode(name):
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"):
        result = jax.eval_shape(CALLS[name], jax.random.key(0), jnp.zeros((N, D)))
    assert jax.tree.leaves(result)


@pytest.mark.slow
def test_the_modes_leave_the_answer_as_it_is(key, X):
    program = jax.jit(listed)
    with jax.transfer_guard("disallow"):
        expected = program(key, X)
    with strictly():
        direct = listed(jax.random.key(0), X)
    sharded = in_shard_map(listed, ("sets", "copies"))(key, X[None])
    raw = jax.random.PRNGKey(0)
    stored = jax.export.deserialize(jax.export.export(program)(raw, X).serialize()).call(raw, X)
    for other in (direct, jax.tree.map(lambda field: field[0], sharded), stored):
        chex.assert_trees_all_close(other, expected, rtol=1e-4, atol=1e-5)


def test_a_direct_call_makes_no_implicit_transfer(key, data, found):
    X, trusted = jnp.asarray(data.X), jnp.asarray(data.X[data.inlier][:5])
    with jax.transfer_guard("disallow"):
        again = jldme.output_list(key, X, 0.1)
        pick, labels = jldme.select(again, trusted), jldme.assign(again, X)
    chex.assert_trees_all_equal(again, found)
    assert (labels[data.inlier] == pick).all()


@pytest.mark.slow
def test_no_other_function_makes_an_implicit_transfer(key, data):
    X = jnp.asarray(data.X)
    A, row, factors, tree = X[:16] + X[:16].T, X[0], X[:9, :, None], {"X": X, "flag": X > 0}
    A, scalars, means = A / 1000, X[:9, 0], X[:20]
    with jax.transfer_guard("disallow"):
        cores = stages.search(key, stages.draw_sample(key, X, 0.1))
        results = [
            stages.refine(key, X, stages.merge(cores, 0.1), 0.1).means,
            jldme.tree.select_mean(jldme.tree.output_list(key, tree, 0.1), tree)["X"],
            jldme.certify(key, means, X, 0.1, 2.0).isolation,
            jldme.robust_mean(key, X, 0.8).mean,
            sdp.solve_packing(key, scalars, factors, 2).value,
            linalg.estimate_log_inner_products(key, A, factors),
            linalg.approximate_joint_projection(key, row, A, 2).share,
        ]
    assert all(np.isfinite(result).all() for result in results)


def test_a_raw_key_follows_the_default_generator():
    A = np.diag(np.arange(9.0))
    for generator in ("threefry2x32", "rbg", "unsafe_rbg"):
        with jax.default_prng_impl(generator):
            raw, typed = (
                linalg.approximate_joint_projection(make(1), A, A, 1, steps=2).share
                for make in (jax.random.PRNGKey, jax.random.key)
            )
        assert raw == typed


def test_results_print_as_a_summary(found):
    assert (
        repr(found) == f"Candidates(means=float32[20,16], size={found.size}, status=SUCCESS, ...)"
    )
    batch = jax.tree.map(lambda field: jnp.stack([field, 0 * field + 1]), found)
    assert f"size=[{found.size}  1], status=1 SUCCESS + 1 BAD_ALPHA" in repr(batch)
    assert "status=int32[]" in repr(jax.eval_shape(lambda: found))
    assert "means=None" in repr(jax.tree.map(lambda _: None, found))
