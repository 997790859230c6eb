"""Decode rows that are spread over processes. Start one for each rank:

python distributed.py HOST:PORT PROCESSES RANK
"""

import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jldme

address, processes, rank = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
jax.distributed.initialize(address, processes, rank, coordinator_bind_address=address)

# Each process loads only its own rows. Here process 0 has all the honest ones, about the origin.
rng = np.random.default_rng(rank)
centres = 20 * rng.standard_normal((2, 8))
centres[0] *= rank > 0
local = (np.repeat(centres, 2000, axis=0) + rng.standard_normal((4000, 8))).astype(np.float32)

rows = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
X = jax.make_array_from_process_local_data(rows, local)
found = jldme.output_list(jax.random.key(0), X, alpha=0.5 / processes)

print(f"error {np.linalg.norm(np.asarray(found.means), axis=1).min():.3f}")
