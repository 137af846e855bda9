"""power N STEPS: power iteration on a dense N x N matrix, whose vector every rank reads whole."""

import numpy as np
import pagemesh
from common import arguments, finish, noise, time_when_all_are_here

n, steps = arguments()
job = pagemesh.init()
a, x = job.array("a", (n, n)), job.array("x", n)
rows = job.block(n)
# With entries of both signs it converges slowly, so an error in any step shows in the result.
a[rows] = noise(rows.start, rows.stop, n) - 0.5
x[rows] = 1

start = time_when_all_are_here(job)
for _ in range(steps):
    y = a[rows] @ x
    x[rows] = y / np.sqrt(job.allreduce(float(y @ y)))
    job.barrier()
finish(job, time_when_all_are_here(job) - start, x[rows], rows.start)
