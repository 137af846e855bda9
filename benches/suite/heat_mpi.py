"""heat N STEPS: blocks of rows, and an exchange of halos in each step."""

import numpy as np
from common import arguments, block_starts, diffuse, finish, noise, time_when_all_are_here
from mpi4py import MPI

n, steps = arguments()
world = MPI.COMM_WORLD
first, end = block_starts(n, world)[world.rank : world.rank + 2]
above = world.rank - 1 if world.rank > 0 else MPI.PROC_NULL
below = world.rank + 1 if world.rank < world.size - 1 else MPI.PROC_NULL
old, new = np.zeros((end - first + 2, n + 2)), np.zeros((end - first + 2, n + 2))
old[1:-1, 1:-1] = noise(first, end, n)

start = time_when_all_are_here(world)
for _ in range(steps):
    receives = [world.Irecv(old[0], above), world.Irecv(old[-1], below)]
    MPI.Request.Waitall([*receives, world.Isend(old[1], above), world.Isend(old[-2], below)])
    diffuse(new[1:-1], old)
    old, new = new, old
finish(world, time_when_all_are_here(world) - start, old[1:-1, 1:-1], first)
