"""WarmStart: a descent step from a random row, with the whole space for its subspace."""

import jax
import jax.numpy as jnp
from jax import Array

from jldme._rows._frame import centre
from jldme.stages._plan import Plan
from jldme.stages._search._cost import solve
from jldme.stages._search._dice import roll


def random_row(uniform: Array, X: Array, budget: Array) -> Array:
    """A row that has budget."""
    n = len(budget)
    first = (uniform * n).astype(jnp.int32)
    return X[jnp.argmin(jnp.where(budget > 0, (jnp.arange(n) - first) % n, n))]


def warm_start(key: Array, X: Array, budget: Array, rank: Array, plan: Plan) -> Array:
    """A first probe, near some tight group of rows."""
    keys = jax.random.split(key, 3)
    dice = roll(keys[:2], 1, plan, X.dtype).at(0)
    guess = plan.kernel.first_guess(keys[2], X.dtype)
    frame = centre(X, budget, random_row(dice.row, X, budget))
    view = solve(dice, frame, rank, guess, plan, wanted=False)
    return plan.route.next_probe(dice, X, budget, frame, view, plan, jnp.array(True))[0]
