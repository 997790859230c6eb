"""The error, and the honest weight that far rounds remove, against the rank of the cost.

python benchmarks/rank.py [seed]

It runs the inputs of tests/exploits.py. Lengths are in multiples of `sigma / sqrt(alpha)`.
"""

import itertools
import runpy
import secrets
import sys
from pathlib import Path

import jax
import numpy as np
from timing import hardware

import jldme

EXPLOITS = runpy.run_path(str(Path(__file__).parents[1] / "tests" / "exploits.py"))
ALPHA, D, FACTORS = 0.2, 96, (0.2, 1, 2, 8, 100)
RUNS = 10
# A core is far beyond this distance.
FAR = 2.0


def one_run(exploit, seed, config):
    """The list's error, the best core's, the most honest weight that one far round removed, and the
    distance of the farthest core that removed more than the argument allows.
    """
    rng, key = np.random.default_rng(seed), jax.random.key(seed)
    X = np.float32(exploit(rng, ALPHA, D))
    order = rng.permutation(len(X))
    history = jax.device_get(jldme.stages.history(key, X[order], ALPHA, config=config))
    honest, cores = order[history.rows] < EXPLOITS["HONEST"], history.means[: history.rounds]
    means = jldme.output_list(key, X[order], ALPHA, config=config).means
    errors, distances = (np.linalg.norm(np.float64(x), axis=1) * ALPHA**0.5 for x in (means, cores))
    taken = history.removed[: history.rounds, honest].sum(1)
    # The dichotomy holds for as long as the honest rows have a unit of their two.
    taken *= history.budget[honest].sum() - taken.cumsum() + taken >= 1.01
    return (
        errors.min(),
        distances.min(),
        taken[distances > FAR].max(initial=0),
        distances[taken > ALPHA / 32].max(),
    )


if __name__ == "__main__":
    first = int(sys.argv[1]) if len(sys.argv) > 1 else secrets.randbelow(10**9)
    print(f"{hardware()}; seed {first}")
    for factor in FACTORS:
        config = jldme.Config(rank_factor=factor)
        cases = itertools.product(EXPLOITS["AGAINST_THE_SEARCH"], range(first, first + RUNS))
        worst = np.max([one_run(exploit, seed, config) for exploit, seed in cases], axis=0)
        print(f"| {factor} | {' | '.join(f'{x:.2f}' for x in worst)} |", flush=True)
