"""The error over fixed attacks, laws, shapes and keys, and against an adaptive adversary.

python benchmarks/reliability.py [seed]

Without a seed it draws a fresh one, and prints it.
"""

import itertools
import secrets
import sys

import jax
import numpy as np
from adversary import Target, hunt, report
from timing import hardware
from tqdm import tqdm

import jldme
from jldme.datasets import ATTACKS, LAWS, contaminated

SHAPES = [(2000, 2, 0.1), (3000, 32, 0.05), (1000, 64, 0.5), (1500, 64, 0.25), (3000, 128, 0.1)]
HUNTED = {
    "trace": [Target(1000, 2, 0.1), Target(600, 12, 0.1), Target(600, 3, 0.3, traced=True)],
    "dense": [Target(600, 30, 0.25), Target(600, 30, 0.25, traced=True)],
    "sketched": [Target(800, 80, 0.2), Target(400, 128, 0.5), Target(400, 128, 0.5, traced=True)],
}
REPEATS, TRIES, LIMIT = 4, 700, 0.4


def summary(errors):
    median, high = np.quantile(errors, [0.5, 0.99])
    return (
        f"{(errors > LIMIT).sum()} of {len(errors)} above {LIMIT}, median {median:.3f},"
        f" 99th percentile {high:.2f}, worst {errors.max():.2f}"
    )


def fixed(first_seed):
    cases, errors = list(itertools.product(SHAPES, ATTACKS, LAWS, range(REPEATS))), []
    for seed, (shape, attack, law, _) in enumerate(tqdm(cases, disable=None), first_seed):
        data = contaminated(seed, *shape, attack=attack, law=law)
        found = jldme.output_list(jax.random.key(seed), data.X, data.alpha)
        errors.append(data.error(found.means) * data.alpha**0.5)
        if errors[-1] > LIMIT:
            tqdm.write(f"seed {seed}, {shape}, {attack}, {law}: {errors[-1]:.2f}")
    print(f"fixed attacks: {summary(np.array(errors))}")


if __name__ == "__main__":
    seed = int(sys.argv[1]) if len(sys.argv) > 1 else secrets.randbelow(10**9)
    print(f"{hardware()}; seed {seed}; errors in sigma / sqrt(alpha)")
    fixed(seed)
    for kernel, targets in HUNTED.items():
        for target in targets:
            print(f"{kernel}, {report(target, hunt(target, TRIES, seed))}", flush=True)
