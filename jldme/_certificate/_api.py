"""`certify`, with its checks."""

import math
from typing import Any

import numpy as np
from jax import Array

from jldme._alpha import units
from jldme._candidates import Candidates
from jldme._certificate import _sparse, _stages
from jldme._certificate._stages import Certificate, Listed, Settings
from jldme._config import DEFAULT, Config
from jldme._driver.placement import as_working, is_wide, on_device, working_dtype
from jldme._driver.transforms import launch
from jldme._inputs import checks
from jldme._inputs.lists import check_candidates, check_single
from jldme._inputs.sparse import check_filter_fits
from jldme._inputs.weights import with_status

# The defaults of `certify`, which `jldme.tree` shares.
FAILURE, REFERENCES = 1e-3, 256
# With fewer hits than this, chance could leave a plausible set none that count.
_FEWEST_REFERENCES = 32
# Its share for one cell must still be a normal float32.
_LEAST_FAILURE = 1e-20


def _as_means(found: Any, d: int) -> Any:
    if isinstance(found, Candidates):
        check_candidates(found)
        check_single(found)
        found = found.means
    if getattr(found, "shape", None) == (0, d):
        return np.full((1, d), np.inf, np.float32)
    means = checks.as_array(found, "found")
    checks.check_columns(means, "found", d, "X")
    return means


def _as_listed(found: Any, means: Array) -> Listed:
    if not isinstance(found, Candidates):
        return Listed(means=means, valid=np.ones(len(means), bool), size=np.int32(len(means)))
    if found.valid.shape != means.shape[:1]:
        raise ValueError("found has not as many slots as means. Pass the means alone.")
    return Listed(means=means, valid=found.valid, size=found.size)


def _as_sigma(sigma: Any, dtype: Any) -> float | Array:
    """Within the range of the working type. A radius for a larger sigma holds for a smaller one."""
    sigma = checks.as_scalar(sigma, "sigma")
    if not checks.is_traced(sigma) and not 0 < sigma < math.inf:
        raise ValueError(
            f"sigma must be positive and finite, not {sigma:g}. Pass a bound on the honest rows'"
            " standard deviation in any direction."
        )
    info = np.finfo(dtype)
    return sigma if checks.is_traced(sigma) else min(max(sigma, float(info.tiny)), float(info.max))


def _as_failure(failure: Any) -> float:
    failure = checks.as_scalar(failure, "failure")
    if not isinstance(failure, float):
        raise TypeError("failure sets shapes, so it cannot be traced. Add it to static_argnames.")
    if not _LEAST_FAILURE <= failure < 1:
        raise ValueError(
            f"failure is a probability in [{_LEAST_FAILURE:g}, 1), not {failure:g}. Try 0.001."
        )
    return failure


def certify(
    key: Array,
    found: Any,
    X: Any,
    alpha: float | Array,
    sigma: float | Array,
    *,
    weights: Any = None,
    failure: float = FAILURE,
    references: int | None = REFERENCES,
    min_alpha: float | None = None,
    config: Config = DEFAULT,
) -> Certificate:
    """Prove a radius for any list, without trust in how it was found.

    Call a set of at least `alpha * n` usable rows plausible if its covariance is at most
    `sigma^2 I`. Every plausible set has its mean within the radius of some entry. A bad list gets a
    large radius, or infinity.

    Args:
        key: A PRNG key. It may be the one that `output_list` had.
        found: `Candidates`, or any `(k, d)` means. Unused slots, and entries that are not finite,
            are ignored.
        X, alpha, min_alpha: As for `output_list`.
        weights: As there. A plausible set then has a share alpha of the weight, and may take any part
            of a row's.
        sigma: A bound on the honest rows' standard deviation in any direction. It may be traced.
        failure: The most that the chance of a false radius may be, over the key.
        references: Each row is measured against a sample that is expected to hold so many rows of a
            plausible set, or more at a smaller `failure`. More are slower, and tell groups that are
            a little too light from plausible ones. `None` takes all rows, in quadratic time.
        config: Its `progress` and `vectorize` apply.

    Returns:
        A `Certificate`, with a scalar `radius` and the `(n,)` mask of `unaccounted` rows.

    Raises:
        TypeError, ValueError: For a wrong argument. Under tracing, a wrong value gives an infinite
            radius and a status instead.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> found = jldme.output_list(jax.random.key(0), data.X, alpha=0.1)
        >>> certificate = jldme.certify(jax.random.key(1), found, data.X, 0.1, data.sigma)
        >>> data.error(found.means) < float(certificate.radius) / data.sigma < 2
        True
    """
    key, X, alpha, floor = checks.as_problem(key, X, alpha, min_alpha, config, weights=weights)
    check_filter_fits(X)
    means, dtype = _as_means(found, X.shape[1]), working_dtype(X.dtype)
    sigma, failure = _as_sigma(sigma, dtype), _as_failure(failure)
    if references is not None:
        hits = checks.as_static_count(references, "references", _FEWEST_REFERENCES)
        references = math.ceil(hits * max(math.log(failure, FAILURE), 1) * units(floor) / 2)
    rounded = dtype == np.float32 and any(is_wide(x.dtype) for x in (X, means))
    floor = floor if checks.is_traced(alpha) else 0.0
    rounding = float(np.finfo(dtype).eps) * rounded
    settings = Settings(config, floor, references, failure, rounding, weights is not None)
    listed = _as_listed(found, on_device(means, dtype))
    arguments = key, X, listed, as_working(alpha, X), as_working(sigma, X)
    stages = _sparse.certify if X.matrix_free else _stages.certify
    result, _ = launch(stages, *arguments, lockstep=config.vectorize, settings=settings)
    result = with_status(result, X.weights)
    checks.raise_for_bad_input(result.status)
    return result
