"""The aggregator's choices. `test_docs.py` trains with it, in a chain inside `jit` and `scan`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jldme import Status
from jldme.optax import robust_aggregate

TRUE = np.float32([3, 0, 4])
PARAMS = {"w": jnp.zeros(2), "b": jnp.zeros(())}


def tree(rows):
    return {"w": np.float32(rows[:, :2]), "b": np.float32(rows[:, 2])}


def around(centre, count, seed=0):
    return centre + 0.05 * np.random.default_rng(seed).standard_normal((count, 3))


def step(alpha, rows, **clean):
    aggregate = robust_aggregate(alpha, key=jax.random.key(0))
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
