"""heat N STEPS: a stencil on N x N points in a boundary of zeros, with two grids that swap."""

import pagemesh
from common import arguments, diffuse, finish, noise, time_when_all_are_here

n, steps = arguments()
job = pagemesh.init()
old, new = job.array("even", (n + 2, n + 2)), job.array("odd", (n + 2, n + 2))
rows = job.block(n)
top, bottom = rows.start + 1, rows.stop + 1
old[top:bottom, 1:-1] = noise(rows.start, rows.stop, n)

start = time_when_all_are_here(job)
for _ in range(steps):
    diffuse(new[top:bottom], old[top - 1 : bottom + 1])
    job.barrier()
    old, new = new, old
finish(job, time_when_all_are_here(job) - start, old[top:bottom, 1:-1], rows.start)
