"""Find a planted set in a graph where all other vertices imitate sets that overlap it."""

import jax
import numpy as np

import jldme

graph = jldme.datasets.semirandom_graph(0, n=400, alpha=0.25, a=160, b=24)
found = jldme.planted_partition(jax.random.key(0), graph.adjacency, alpha=0.25)

wrong = (np.asarray(found.sets) != graph.planted).sum(1).min()
print(f"{found.size} sets; the best has {wrong} of {graph.planted.sum()} vertices wrong")
