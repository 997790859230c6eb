"""The failure rate over attacks, shapes, laws and keys.

python benchmarks/reliability.py [seeds]
"""

import itertools
import sys

import jax
import numpy as np
from timing import hardware
from tqdm import tqdm

import jldme
from jldme.datasets import ATTACKS, LAWS, contaminated

SHAPES = [(2000, 2, 0.1), (3000, 32, 0.05), (1000, 64, 0.5), (1500, 64, 0.25), (3000, 128, 0.1)]
LIMIT = 0.4

if __name__ == "__main__":
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 8
    cases = list(itertools.product(SHAPES, ATTACKS, LAWS, range(seeds)))
    errors = np.zeros(len(cases))
    for i, (shape, attack, law, _) in enumerate(tqdm(cases, disable=None)):
        data = contaminated(i, *shape, attack=attack, law=law)
        found = jldme.output_list(jax.random.key(i), data.X, data.alpha)
        errors[i] = data.error(found.means) * data.alpha**0.5
        if errors[i] > LIMIT:
            tqdm.write(f"seed {i}, {shape}, {attack}, {law}: {errors[i]:.2f}")
    print(hardware())
    print(
        f"{(errors > LIMIT).sum()} of {len(cases)} runs above {LIMIT} sigma / sqrt(alpha);"
        f" median {np.median(errors):.3f}, 99th percentile {np.quantile(errors, 0.99):.2f},"
        f" worst {errors.max():.2f}"
    )
