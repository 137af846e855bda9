"""kmeans N STEPS: k-means of N points. Rank 0 adds up the ranks' totals, and moves the centres."""

import pagemesh
from common import (
    CLUSTERS,
    FEATURES,
    arguments,
    cluster_means,
    cluster_totals,
    finish,
    noise,
    time_when_all_are_here,
)

n, steps = arguments()
job = pagemesh.init()
points, centres = job.array("points", (n, FEATURES)), job.array("centres", (CLUSTERS, FEATURES))
totals = job.array("totals", (job.size, CLUSTERS, FEATURES + 1))
rows = job.block(n)
points[rows] = noise(rows.start, rows.stop, FEATURES)
if job.rank == 0:
    centres[:] = noise(0, CLUSTERS, FEATURES)

start = time_when_all_are_here(job)
for _ in range(steps):
    totals[job.rank] = cluster_totals(points[rows], centres)
    job.barrier()
    if job.rank == 0:
        centres[:] = cluster_means(totals.sum(axis=0))
    job.barrier()
finish(job, time_when_all_are_here(job) - start, centres, 0)
