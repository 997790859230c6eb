"""The five stages of `output_list`, and two shortcuts through the last three, with their checks."""

import dataclasses
from typing import Any

import jax
from jax import Array

from jldme import _decoding
from jldme._candidates import Candidates
from jldme._config import DEFAULT, Config
from jldme._driver.placement import as_working
from jldme._driver.streamed import dense_rows
from jldme._driver.transforms import in_one_program, launch
from jldme._entries import Entries
from jldme._inputs import checks
from jldme._refinement import merge as without_sample
from jldme._refinement.shortlist import Shortlist
from jldme._search.duration import warn_if_slow
from jldme._search.plan import Plan, make_plan
from jldme._search.sample import SearchSample
from jldme._sharing import resized, shared


def _check(sample: SearchSample, **others: Any) -> None:
    """Check the sample, and that the other results of stages belong to it."""
    checks.check_type(sample, SearchSample, "sample", "the result of draw_sample")
    if sample.rows.ndim != 2:
        raise ValueError("sample is a batch of samples. Use jax.vmap.")
    for name, value in others.items():
        kind, source = (
            (Entries, "search") if name == "cores" else (Shortlist, "shortlist or measure")
        )
        checks.check_type(value, kind, name, f"the result of {source}")
        means = value.means if name == "cores" else value.entries.means
        checks.check_columns(means, name, sample.plan.dim, "sample")


def _resized(result: Any, old: Plan, new: Plan) -> Any:
    """A stage's result, with the slots of another plan."""
    entries, cells = new.capacity - old.capacity, new.rounds - old.rounds
    if isinstance(result, SearchSample):
        return dataclasses.replace(result, plan=new)
    if not isinstance(result, Shortlist):
        return resized(result, entries if isinstance(result, Candidates) else cells)
    fields = vars(result).items()
    return Shortlist(
        **{name: resized(x, cells if name in ("cells", "piece") else entries) for name, x in fields}
    )


def _run(stage: Any, sample: SearchSample, *earlier: Any, inputs: tuple = ()) -> Any:
    """`stage(*inputs, sample, *earlier)`, in the programs that `output_list` runs."""
    own, plan = sample.plan, shared(sample.plan)
    given = (_resized(x, own, plan) for x in (sample, *earlier))
    return _resized(launch(stage, *inputs, *given, lockstep=plan.lockstep), plan, own)


def draw_sample(
    key: Array,
    X: Any,
    alpha: float | Array,
    *,
    min_alpha: float | None = None,
    config: Config = DEFAULT,
) -> SearchSample:
    """The first stage: draw the rows that the search will run on.

    Args:
        key, X, alpha, min_alpha, config: As for `output_list`.

    Returns:
        A `SearchSample`, with `rows` of shape `(m, d)`. It carries the settings to the later stages.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> sample = stages.draw_sample(keys[0], data.X, alpha=0.1)
        >>> round(float(sample.budget.sum()))
        20
    """
    key, X, alpha, floor = checks.as_problem(key, X, alpha, min_alpha, config, sparse=False)
    own, alpha = make_plan(config, alpha, floor, X.shape[1]), as_working(alpha, X)
    sample = launch(_decoding.draw_sample, key, X, alpha, lockstep=True, plan=shared(own))
    return dataclasses.replace(sample, plan=own)


def search(key: Array, sample: SearchSample) -> Entries:
    """The second stage: the paper's OutputList, on the sample.

    Args:
        key: A PRNG key.
        sample: From `draw_sample`.

    Returns:
        `Entries`: the cores, with `means` of shape `(2 ceil(2 / alpha), d)`. After bad input or a
        faulty part none is valid, and `cover` says why.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> sample = stages.draw_sample(keys[0], data.X, alpha=0.1)
        >>> cores = stages.search(keys[1], sample)
        >>> data.error(cores.means[cores.valid]) < 1
        True
    """
    _check(sample)
    warn_if_slow(sample.plan, sample.rows)
    return _run(_decoding.search, sample, inputs=(checks.as_key(key),))


def shortlist(sample: SearchSample, cores: Entries) -> Shortlist:
    """The third stage: make the cores into cells, join those into a tree, and choose from it.

    Args:
        sample: From `draw_sample`.
        cores: From `search`.

    Returns:
        A `Shortlist` with `ceil(2 / alpha)` slots, whose entries describe the rows of the sample.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> sample = stages.draw_sample(keys[0], data.X, alpha=0.1)
        >>> cores = stages.search(keys[1], sample)
        >>> int(stages.shortlist(sample, cores).group.sum())
        10
    """
    _check(sample, cores=cores)
    return _run(_decoding.shortlist, sample, cores)


def measure(key: Array, X: Any, sample: SearchSample, listed: Shortlist) -> Shortlist:
    """The fourth stage: a pass over all rows, which gives each entry the moments of its own.

    Args:
        key: A PRNG key.
        X: The `(n, d)` rows that the sample was drawn from.
        sample: From `draw_sample`.
        listed: From `shortlist`.

    Returns:
        The same `Shortlist`, whose entries now describe the rows of X.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> sample = stages.draw_sample(keys[0], data.X, alpha=0.1)
        >>> cores = stages.search(keys[1], sample)
        >>> listed = stages.measure(keys[2], data.X, sample, stages.shortlist(sample, cores))
        >>> data.error(listed.entries.means[listed.group]) < 0.01
        True
    """
    _check(sample, listed=listed)
    key, X = checks.as_key(key), dense_rows(checks.as_array(X, "X"))
    checks.check_columns(X, "X", sample.plan.dim, "sample")
    if not checks.is_traced(sample.n) and jax.device_get(sample.n) != len(X):
        raise ValueError(
            f"X has {len(X)} rows, but sample was drawn from {sample.n}. Pass the same X."
        )
    return _run(_decoding.measure, sample, listed, inputs=(key, X))


def cover(sample: SearchSample, cores: Entries, listed: Shortlist | None = None) -> Candidates:
    """The last stage: restore every core that no entry stands for, which keeps the search's bound.

    Args:
        sample: From `draw_sample`.
        cores: From `search`.
        listed: From `measure` or `shortlist`. Without it, the cores are listed as they are.

    Returns:
        `Candidates`, as from `output_list`.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> sample = stages.draw_sample(keys[0], data.X, alpha=0.1)
        >>> cores = stages.search(keys[1], sample)
        >>> data.error(stages.cover(sample, cores, stages.shortlist(sample, cores)).means) < 0.1
        True
    """
    _check(sample, cores=cores, **({} if listed is None else {"listed": listed}))
    found = _run(_decoding.cover, sample, cores, listed)
    checks.raise_for_bad_input(found.status)
    return found


def _as_alpha(entries: Any, alpha: Any) -> Array:
    checks.check_type(
        entries, Entries, "entries", "the result of search, list_loop, merge or refine"
    )
    return as_working(checks.as_alpha(alpha, None)[0], entries.means)


def merge(entries: Entries, alpha: float | Array, *, refined: bool = False) -> Entries:
    """Join the entries into a tree, list its groups and alternatives, and cover the entries.

    This needs no rows: a node's spread stands in for its width in every direction, and the entries'
    weights stand in for the sample. A `bound` from several entries fails with their chances added up.

    Args:
        entries: From `search`, `list_loop`, `merge` or `refine`.
        alpha: The honest fraction.
        refined: It changes nothing: cores and refined entries are scored alike.

    Returns:
        `Entries` of the same shapes, with no more valid ones than before.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> sample = stages.draw_sample(keys[0], data.X, alpha=0.1)
        >>> cores = stages.search(keys[1], sample)
        >>> int((stages.merge(cores, 0.1).valid).sum()) < int(cores.valid.sum())
        True
    """
    return in_one_program(entries, _as_alpha(entries, alpha), function=without_sample.merge)


def refine(key: Array, X: Any, entries: Entries, alpha: float | Array) -> Entries:
    """Widen each entry to all the rows that it explains, if the result still stands for it.

    Args:
        key: A PRNG key.
        X: `(n, d)` rows.
        entries: From `search`, `list_loop` or `merge`.
        alpha: The honest fraction.

    Returns:
        `Entries` of the same shapes.

    Example:
        >>> data = jldme.datasets.contaminated(0, n=2000, d=16, alpha=0.1)
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> sample = stages.draw_sample(keys[0], data.X, alpha=0.1)
        >>> cores = stages.search(keys[1], sample)
        >>> wide = stages.refine(keys[2], data.X, stages.merge(cores, 0.1), 0.1)
        >>> data.error(wide.means[wide.valid]) < 0.01
        True
    """
    key, X, alpha = checks.as_key(key), checks.as_matrix(X), _as_alpha(entries, alpha)
    checks.check_columns(X, "X", entries.means.shape[-1], "entries")
    return in_one_program(
        key, X.astype(entries.means.dtype), entries, alpha, function=without_sample.refine
    )
