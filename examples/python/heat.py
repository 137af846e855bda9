"""Heat spreads over a square whose top edge is hot. The job survives crashes and lost nodes.

pagemesh run -n 4 --dir store --checkpoint-interval 60 -- python heat.py 1024 500
pagemesh drill -- python heat.py 1024 500
"""

import sys

import pagemesh

n, sweeps = int(sys.argv[1]), int(sys.argv[2])
job = pagemesh.init()
grids = job.array("even", (n, n)), job.array("odd", (n, n))
result = job.create("temperatures.npy", (n, n))
rows = job.block(n)
top, bottom = max(rows.start, 1), min(rows.stop, n - 1)

first: int = job.restored(0)
if first == 0 and job.rank == 0:
    grids[0][0] = grids[1][0] = 1

for sweep in range(first, sweeps):
    job.safe_point(sweep)  # also the sweep's barrier
    old, new = grids[sweep % 2][top - 1 : bottom + 1], grids[1 - sweep % 2]
    new[top:bottom, 1:-1] = (old[:-2, 1:-1] + old[2:, 1:-1] + old[1:-1, :-2] + old[1:-1, 2:]) / 4

result[rows] = grids[sweeps % 2][rows]
heat = job.allreduce(result[rows].sum())
if job.rank == 0:
    print(f"total heat {heat:.6f}")
