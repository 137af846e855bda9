"""power N STEPS: an all-gather of the vector in each step, which every rank then normalises."""

import numpy as np
from common import arguments, block_starts, finish, noise, time_when_all_are_here
from mpi4py import MPI

n, steps = arguments()
world = MPI.COMM_WORLD
starts = block_starts(n, world)
first, end = starts[world.rank : world.rank + 2]
lengths = np.diff(starts).tolist()
a, x = noise(first, end, n) - 0.5, np.ones(n)

start = time_when_all_are_here(world)
for _ in range(steps):
    world.Allgatherv(a @ x, (x, lengths))
    x /= np.sqrt(x @ x)
finish(world, time_when_all_are_here(world) - start, x[first:end], first)
