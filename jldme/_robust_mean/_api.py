"""`robust_mean`, with its checks."""

from typing import Any

from jax import Array

from jldme._config import DEFAULT, Config
from jldme._driver.placement import as_working
from jldme._driver.transforms import launch
from jldme._inputs import checks
from jldme._robust_mean import _stages
from jldme._robust_mean._search import sample_size
from jldme._robust_mean._stages import RobustMean


def as_majority(alpha: Any) -> tuple[float | Array, float]:
    """Alpha, and a concrete lower bound on it."""
    alpha, _ = checks.as_alpha(alpha, None)
    if not isinstance(alpha, float):
        return alpha, 0.5
    if alpha <= 0.5:
        raise ValueError(
            f"alpha = {alpha:g} is not above one half, so no single mean can be right. Use"
            " jldme.output_list, which lists all that may be."
        )
    return alpha, alpha


def robust_mean(
    key: Array, X: Any, alpha: float | Array, *, config: Config = DEFAULT
) -> RobustMean:
    """One mean within `O(sigma sqrt(1 - alpha))` of the honest one, if the honest rows are a majority.

    Sigma need not be known. The constant grows as alpha nears one half. On clean data the result is
    the plain mean, unless that rests on a tail which looks like an attack.

    Args:
        key, X: As for `output_list`.
        alpha: A lower bound on the honest fraction, in (1/2, 1]. It may be traced, and then all rows
            are searched in place of a sample.
        config: Its `progress` and `vectorize` apply.

    Returns:
        A `RobustMean`, with a `(d,)` mean and `(n,)` weights.

    Raises:
        TypeError, ValueError: For a wrong argument. Under tracing, a wrong value gives NaN and a
            status instead.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.8)
        >>> result = jldme.robust_mean(jax.random.key(0), data.X, alpha=0.8)
        >>> data.error(result.mean) < 0.01, float(result.weights[~data.inlier].sum())
        (True, 0.0)
    """
    alpha, floor = as_majority(alpha)
    key, X = checks.as_key(key), checks.as_data(X, alpha=floor)
    checks.check_config(config)
    size = sample_size(len(X), X.shape[1], alpha if isinstance(alpha, float) else None)
    # Sparse rows have too many columns for a sample.
    size = len(X) if X.matrix_free else size
    arguments = key, X, as_working(alpha, X)
    result = launch(
        _stages.robust_mean, *arguments, lockstep=config.vectorize, size=size, config=config
    )
    checks.raise_for_bad_input(result.status)
    return result
