"""OutputList, the main job."""

from typing import Any

from jax import Array

from jldme._candidates import Candidates
from jldme._config import DEFAULT, Config
from jldme._decoding import decode
from jldme._driver.placement import as_working
from jldme._driver.transforms import launch
from jldme._inputs import checks
from jldme._inputs.weights import with_status
from jldme._search.duration import warn_if_slow
from jldme._search.plan import make_plan
from jldme._sharing import resized, shared


def output_list(
    key: Array,
    X: Any,
    alpha: float | Array,
    *,
    weights: Any = None,
    min_alpha: float | None = None,
    config: Config = DEFAULT,
) -> Candidates:
    """List at most `ceil(2 / alpha)` means, one within `O(sigma / sqrt(alpha))` of the honest mean.

    The honest rows are any `alpha * n` rows of X, and sigma is the root of the top eigenvalue of
    their covariance. The other rows may be anything. The page on guarantees says how much of the
    bound is proved.

    Args:
        key: A PRNG key, of either style.
        X: `(n, d)` real data, dense or sparse. Rows with NaN or infinities are outliers, and still
            count in n.
        alpha: A lower bound on the honest fraction, in (0, 1]. It may be traced.
        weights: `(n,)`, non-negative. A row of weight k stands for k copies, so alpha is a share of
            the total weight, and sigma and every mean are weighted. Only ratios matter, and a row of
            weight 0 is absent whatever it holds. They may be traced.
        min_alpha: The smallest value that a traced alpha takes, 0.05 by default. It sets the shapes,
            and alpha itself sets the work. A traced alpha below it gives `Status.ALPHA_BELOW_FLOOR`.
        config: Static settings, and any parts of your own.

    Returns:
        `Candidates`, with `means` of shape `(capacity, d)`.

    Raises:
        TypeError, ValueError: For a wrong argument. Under tracing, a wrong value gives an empty
            list and a status instead.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> found = jldme.output_list(jax.random.key(0), data.X, alpha=0.1)
        >>> found.means.shape, data.error(found.means) < 0.1
        ((20, 16), True)
    """
    key, X, alpha, floor = checks.as_problem(key, X, alpha, min_alpha, config, weights=weights)
    own = make_plan(config, alpha, floor, X.shape[1], weighted=weights is not None)
    warn_if_slow(own, X)
    plan = shared(own)
    result = launch(decode, key, X, as_working(alpha, X), lockstep=plan.lockstep, plan=plan)
    result = with_status(result, X.weights)
    checks.raise_for_bad_input(result.status)
    return resized(result, own.capacity - plan.capacity)
