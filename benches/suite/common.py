"""What the suite's NumPy programs share.

NAME.py uses shared arrays, and NAME_mpi.py does the same work with mpi4py. Both take their inputs
and arithmetic from here, so that their results agree.
"""

import json
import sys
import time
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

FEATURES = 16
CLUSTERS = 32


class Ranks(Protocol):
    """The calls that a pagemesh job and an MPI communicator both have."""

    def Get_rank(self) -> int: ...
    def Get_size(self) -> int: ...
    def Barrier(self) -> None: ...
    def allreduce(self, sendobj: Any) -> Any: ...


def arguments() -> tuple[int, int]:
    """The problem's size, and the number of steps."""
    size, steps = map(int, sys.argv[1:])
    return size, steps


def block_starts(count: int, ranks: Ranks) -> list[int]:
    """Where each rank's block starts, as `job.block` cuts them, and then `count`."""
    each, extra = divmod(count, ranks.Get_size())
    return [rank * each + min(rank, extra) for rank in range(ranks.Get_size() + 1)]


def noise(first: int, end: int, columns: int) -> Array:
    """Some rows of one random matrix, which is the same however its rows are shared out."""
    bits = np.random.PCG64(1)
    bits.advance(first * columns)
    return np.random.Generator(bits).random((end - first, columns))


def diffuse(new: Array, old: Array) -> None:
    """One step of the heat equation. `old` has a row before those of `new`, and one after."""
    new[:, 1:-1] = (old[:-2, 1:-1] + old[2:, 1:-1] + old[1:-1, :-2] + old[1:-1, 2:]) / 4


def cluster_totals(points: Array, centres: Array) -> Array:
    """For each centre, the sum of the points that are nearest to it, and then their number."""
    nearest = ((centres**2).sum(axis=1) - points @ (2 * centres.T)).argmin(axis=1)
    sums = [np.bincount(nearest, feature, CLUSTERS) for feature in points.T]
    return np.column_stack([*sums, np.bincount(nearest, minlength=CLUSTERS)])


def cluster_means(totals: Array) -> Array:
    return totals[:, :-1] / np.maximum(totals[:, -1:], 1)


def time_when_all_are_here(ranks: Ranks) -> float:
    ranks.Barrier()
    return time.perf_counter()


def finish(ranks: Ranks, seconds: float, own: Array, first: int) -> None:
    """Prints the time, and a checksum of the result, of which `own` are the rows from `first` on.

    Its weights are random and of both signs, so that errors which keep the total still show.
    """
    weights = noise(first, first + len(own), own[:1].size).reshape(own.shape) - 0.5
    checksum = ranks.allreduce(float((own * weights).sum()))
    if ranks.Get_rank() == 0:
        print(json.dumps({"seconds": seconds, "checksum": checksum}))
