"""kmeans N STEPS: an all-reduce of the totals in each step."""

from common import (
    CLUSTERS,
    FEATURES,
    arguments,
    block_starts,
    cluster_means,
    cluster_totals,
    finish,
    noise,
    time_when_all_are_here,
)
from mpi4py import MPI

n, steps = arguments()
world = MPI.COMM_WORLD
first, end = block_starts(n, world)[world.rank : world.rank + 2]
points, centres = noise(first, end, FEATURES), noise(0, CLUSTERS, FEATURES)

start = time_when_all_are_here(world)
for _ in range(steps):
    totals = cluster_totals(points, centres)
    world.Allreduce(MPI.IN_PLACE, totals)
    centres = cluster_means(totals)
finish(world, time_when_all_are_here(world) - start, centres, 0)
