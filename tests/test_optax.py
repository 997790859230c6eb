"""The aggregator's choices. `test_docs.py` trains with it, in a chain inside `jit` and `scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jldme import Status
from jldme.optax import RobustAggregateState, SharesState, robust_aggregate

TRUE = np.float32([3, 0, 4])
PARAMS = {"w": jnp.zeros(2), "b": jnp.zeros(())}


def tree(rows):
    return {"w": np.float32(rows[:, :2]), "b": np.float32(rows[:, 2])}


def around(centre, count, seed=0):
    return centre + 0.05 * np.random.default_rng(seed).standard_normal((count, 3))


def step(alpha, rows, workers=None, **clean):
    aggregate = robust_aggregate(alpha, key=jax.random.key(0), workers=workers)
    gradient, state = aggregate.update(tree(rows), aggregate.init(PARAMS), PARAMS, **clean)
    return np.append(gradient["w"], gradient["b"]), state


def loss(params, slope):
    return jnp.append(params["w"], params["b"]) @ slope


TRUSTED = {"trusted": tree(around(TRUE + 1, 1))}
BY_LOSS = {"value_fn": loss, "slope": TRUE + 1, "for_another_link": 0}


@pytest.mark.parametrize("clean", [TRUSTED, BY_LOSS], ids=["trusted", "value_fn"])
@pytest.mark.parametrize("lie", [-TRUE, 1e6 * (TRUE + 1), 1e-3 * (TRUE + 1), TRUE * np.nan])
def test_it_picks_the_honest_entry_over_long_and_short_ones_at_a_better_angle(clean, lie):
    gradient, state = step(0.25, np.r_[around(TRUE, 10), np.tile(lie, (30, 1))], **clean)
    assert np.linalg.norm(gradient - TRUE) < 0.1 and not state.was_safe and state.steps == 1


@pytest.mark.parametrize(("lie", "status"), [(-TRUE, 0), (TRUE * np.nan, Status.TOO_FEW_ROWS)])
def test_without_a_credible_entry_it_follows_the_clean_data(lie, status):
    gradient, state = step(0.25, around(lie, 40), **BY_LOSS)
    np.testing.assert_allclose(gradient, TRUE + 1)
    assert (state.was_safe, state.safe_steps, state.status) == (True, 1, status)


def test_without_usable_clean_data_it_stands_still():
    gradient, state = step(0.25, around(TRUE, 40), trusted=tree(around(TRUE * np.nan, 1)))
    assert not gradient.any() and state.was_safe


def test_a_majority_needs_nothing_else():
    gradient, state = step(0.7, np.r_[around(TRUE, 30), around(-TRUE, 10)])
    assert np.linalg.norm(gradient - TRUE) < 0.1 and not state.was_safe
    gradient, state = step(0.7, np.r_[around(TRUE, 20), around(TRUE * np.nan, 20)])
    assert not gradient.any() and (state.was_safe, state.status) == (True, Status.TOO_FEW_ROWS)


@pytest.mark.parametrize(("alpha", "clean"), [(0.7, {}), (0.25, TRUSTED)], ids=["mean", "list"])
def test_a_few_large_workers_outweigh_many_small_ones_and_get_the_shares(alpha, clean):
    rows, sizes = np.r_[around(TRUE, 8), around(-TRUE, 32)], np.r_[np.arange(10, 18), np.ones(32)]
    gradient, state = step(alpha, rows, workers=40, weights=sizes, **clean)
    assert state.shares[:8].sum() == pytest.approx(1) and not state.shares[8:].any()
    np.testing.assert_allclose(gradient, TRUE, atol=0.2)
    if not clean:
        np.testing.assert_allclose(state.shares[:8], sizes[:8] / 108, atol=1e-4)
        np.testing.assert_allclose(gradient, state.shares @ rows, atol=1e-4)


def test_after_wrong_traced_weights_it_takes_a_safe_step_and_nobody_counts():
    aggregate = robust_aggregate(0.7, key=jax.random.key(0), workers=40)
    start = aggregate.init(PARAMS)
    gradient, state = jax.jit(aggregate.update)(tree(around(TRUE, 40)), start, weights=-np.ones(40))
    assert state.status == Status.BAD_WEIGHTS and state.was_safe
    assert not (gradient["w"].any() or state.shares.any() or start.shares.any())


def test_a_loss_keeps_a_keyword_named_weights():
    def weighted_loss(params, weights):
        return loss(params, weights)

    gradient, _ = step(0.25, around(-TRUE, 40), value_fn=weighted_loss, weights=TRUE)
    np.testing.assert_allclose(gradient, TRUE)


def test_the_state_has_shares_only_if_the_workers_are_counted():
    plain, counted = (robust_aggregate(0.7, key=jax.random.key(0), workers=n) for n in (None, 40))
    state, rows = plain.init(PARAMS), tree(around(TRUE, 40))
    assert type(state) is RobustAggregateState and len(jax.tree.leaves(state)) == 4
    with pytest.raises(TypeError, match="another value of workers"):
        counted.update(rows, state)
    with pytest.raises(ValueError, match="39 workers"):
        counted.update(tree(around(TRUE, 39)), SharesState(*state, jnp.zeros(40)))
    with pytest.raises(ValueError, match="weights has 3 entries"):
        plain.update(rows, state, weights=[1, 2, 3])


def test_leaves_keep_their_types():
    rows, aggregate = around(TRUE, 40), robust_aggregate(0.7, key=jax.random.key(0))
    updates = jnp.asarray(rows, jnp.bfloat16), np.zeros((40, 2), jax.dtypes.float0)
    (floats, nothing), _ = aggregate.update(updates, aggregate.init(None))
    assert floats.dtype == jnp.bfloat16 and np.allclose(np.float32(floats), TRUE, atol=0.1)
    assert (nothing.dtype, nothing.shape) == (jax.dtypes.float0, (2,))


def test_refusals():
    aggregate, rows = robust_aggregate(0.5, key=jax.random.key(0)), tree(around(TRUE, 40))
    state = aggregate.init(PARAMS)
    with pytest.raises(ValueError, match=r"trusted=.*value_fn="):
        aggregate.update(rows, state)
    with pytest.raises(ValueError, match="Pass params"):
        aggregate.update(rows, state, **BY_LOSS)
    with pytest.raises(ValueError, match="leading axis of workers"):
        aggregate.update({"w": np.ones((4, 4))}, state, {"w": np.ones((4, 4))}, **BY_LOSS)
    with pytest.raises(ValueError, match=r"trusted\['b'\] is missing"):
        aggregate.update(rows, state, trusted={"w": rows["w"]})
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda alpha: robust_aggregate(alpha, key=jax.random.key(0)))(0.7)
