"""Filtering: lower the weights of the rows that lie far out along the top directions, and repeat.

A few hostile rows can move a mean far only by raising the variance in that direction. So the rows that
make most of the top variance are mostly hostile. The filters here differ in two functions: how they
*score* the rows, and the *rule* that turns the scores into new weights and decides when to stop.

| filter | score | rule |
| --- | --- | --- |
| `_refinement/moments.py` | distance along each entry's top direction | drop the outlying rows |
| `_robust_mean/_filter.py` | squared distance along the top directions | multiplicative weights |
| `_robust_mean/_trimming.py` | the same | drop the rows beyond a dip in the histogram |
| `_reductions/subspace.py` | leverage in the top directions | cap the leverage |
"""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax.numpy as jnp
from jax import Array

from jldme._internal import loops
from jldme._internal.records import record

Findings = TypeVar("Findings")
Scores = TypeVar("Scores")


@record
class Filter(Generic[Findings]):
    """A filter between two steps.

    Attributes:
        weights: One for each row. They never rise.
        findings: What the rule has recorded so far, such as the best mean.
        steps: The number of steps so far.
        going: Whether the rule has asked for another after each of them.
    """

    weights: Array
    findings: Findings
    steps: Array
    going: Array


# `rule(state, scores)` gives the next weights, the next findings, and whether to go on.
Rule = Callable[[Filter[Findings], Scores], tuple[Array, Findings, Array]]


def start_filter(weights: Array, findings: Findings) -> Filter[Findings]:
    return Filter(weights=weights, findings=findings, steps=jnp.int32(0), going=jnp.array(True))


def filter_step(
    rule: Rule[Findings, Scores], state: Filter[Findings], scores: Scores
) -> Filter[Findings]:
    weights, findings, going = rule(state, scores)
    return Filter(
        weights=weights, findings=findings, steps=state.steps + 1, going=state.going & going
    )


def run_filter(
    score: Callable[[Array, Array], Scores],
    rule: Rule[Findings, Scores],
    start: Filter[Findings],
    most_steps: int,
) -> Filter[Findings]:
    """Apply the rule to `score(weights, step number)` until it stops, or for so many steps."""
    return loops.while_loop(
        lambda state: state.going & (state.steps < most_steps),
        lambda state: filter_step(rule, state, score(state.weights, state.steps)),
        start,
    )
