"""The history of a search: each round's costs, its mean, and the weight that it removed."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from jldme import _decoding
from jldme._alpha import SLACK, alpha_faults
from jldme._config import DEFAULT, Config
from jldme._driver import sample_fit_pass as driver
from jldme._driver.placement import as_working
from jldme._driver.programs import compiled, compiled_briefly
from jldme._driver.transforms import launch
from jldme._inputs import checks
from jldme._inputs.weights import with_status
from jldme._internal.records import public_record
from jldme._reductions import span
from jldme._rows.interface import Rows
from jldme._search.duration import warn_if_slow
from jldme._search.paper import Search
from jldme._search.plan import Plan, make_plan
from jldme._search.sample import SearchSample
from jldme._sharing import shared
from jldme._status import Status, first_failure


@public_record
class History:
    """What a search did, for up to `R = 2 ceil(2 / alpha)` rounds on m rows.

    Attributes:
        rounds: The number of rounds that ran.
        costs: `(R, steps)`, the paper's theta after each step that lowered it, and then NaN. On the fast
            route these are estimates, and a restart that gains counts as one step. A cost is a square,
            so in float32 it overflows for distances above about 1e19.
        means: `(R, d)`, each round's core; NaN for a round that did not run.
        removed: `(R, m)`, the budget that each round took from each searched row.
        budget: `(m,)`, what those rows had before the first round. It is 0 for a row that is not usable,
            or that thinning has left out.
        rows: `(m,)`, their places in X. A row may be drawn twice.
        status: 0, or a `Status` code.
    """

    rounds: Array
    costs: Array
    means: Array
    removed: Array
    budget: Array
    rows: Array
    status: Array


@compiled_briefly
def _as_history(
    sample: SearchSample, places: Array, budget: Array, end: Search, *, rounds: int, size: int
) -> History:
    """So many `rounds` and rows, without the spare ones of a shared program."""
    plan, cores = sample.plan, end.L
    no_honest_row = (sample.alpha * sample.n.astype(budget.dtype) < SLACK) & (not plan.weighted)
    status = first_failure(
        *alpha_faults(sample.alpha, plan.floor),
        ((end.q == 0) | no_honest_row, Status.TOO_FEW_ROWS),
        (jnp.isnan(cores.mass).any(), Status.BAD_PART),
    )
    assert cores.log_costs is not None and cores.removed is not None
    return History(
        rounds=end.q,
        costs=jnp.exp(cores.log_costs[:rounds, :, 0]),
        means=jnp.where(cores.mass[:, None] != 0, cores.means, jnp.nan)[:rounds],
        removed=cores.removed[:rounds, :size],
        budget=budget[:size],
        rows=places[:size],
        status=status,
    )


def _searched(key: Array, X: Rows, alpha: Array, plan: Plan, rounds: int) -> History:
    """The first two of `_decoding.five_stages`."""

    def fit(key: Array, drawn: driver.Sample) -> tuple[History, None]:
        sample, size = _decoding.as_sample(drawn, alpha, plan), min(len(X), len(drawn.places))
        setup, end = _decoding.run_rounds(key, sample)
        return _as_history(sample, drawn.places, setup.budget, end, rounds=rounds, size=size), None

    sampling = _decoding.sampling(plan)
    return driver.sample_fit_pass(
        key, X, fit, sampling=sampling, dtype=alpha.dtype, config=plan.config
    )[0]


@compiled
def _lifted(frame: span.Frame, X: Array, found: History) -> History:
    ran = ~jnp.isnan(found.means[:, :1])
    means, _ = span.lift(frame, X, jnp.where(ran, found.means, 0))
    status = span.with_blur(frame, found.status)
    return dataclasses.replace(found, means=jnp.where(ran, means, jnp.nan), status=status)


def _history(key: Array, X: Rows, alpha: Array, *, plan: Plan, rounds: int) -> History:
    reduced = _decoding.in_span(key, X, alpha, plan)
    if reduced is None:
        return _searched(key, X, alpha, plan, rounds)
    found = _searched(reduced.key, reduced.X, alpha, reduced.plan, rounds)
    return _lifted(reduced.frame, reduced.rows, found)


def history(
    key: Array,
    X: Any,
    alpha: float | Array,
    *,
    weights: Any = None,
    min_alpha: float | None = None,
    config: Config = DEFAULT,
) -> History:
    """Run the search that `output_list` runs with this key, and say what each round did.

    Args:
        key, alpha, weights, min_alpha, config: As for `output_list`.
        X: `(n, d)` dense rows. Sparse ones are searched many times over, and have no single history.

    Returns:
        A `History`. The fast route searches a sample of X, and the others all rows.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> history = stages.history(jax.random.key(0), data.X, alpha=0.1)
        >>> honest = data.inlier[history.rows]
        >>> left = history.budget[honest].sum() - history.removed[:, honest].sum(1).cumsum()
        >>> data.error(history.means[: history.rounds]) < 1, float(left[-1]) < 1
        (True, True)
    """
    key, X, alpha, floor = checks.as_problem(
        key, X, alpha, min_alpha, config, sparse=False, weights=weights
    )
    own = make_plan(config, alpha, floor, X.shape[1], weighted=weights is not None)
    warn_if_slow(own, X)
    plan, alpha = dataclasses.replace(shared(own), history=True), as_working(alpha, X)
    result = launch(_history, key, X, alpha, lockstep=plan.lockstep, plan=plan, rounds=own.rounds)
    result = with_status(result, X.weights)
    checks.raise_for_bad_input(result.status)
    return result
