"""Shared NumPy arrays across the machines of a cluster.

Start a program with `pagemesh run -n NODES -- python PROGRAM.py`, and call `init` in it.
"""

from . import _process
from ._array import SharedArray, readinto
from ._collectives import IN_PLACE, MAX, MIN, PROD, SUM, Op
from ._job import MEMORY, PERMANENT, Job, Level, init
from ._native import VERSION as __version__
from ._native import Error
from ._space import Between, Lease, Space
from ._store import Block, Store, connect

__all__ = [
    "IN_PLACE",
    "MAX",
    "MEMORY",
    "MIN",
    "PERMANENT",
    "PROD",
    "SUM",
    "Between",
    "Block",
    "Error",
    "Job",
    "Lease",
    "Level",
    "Op",
    "SharedArray",
    "Space",
    "Store",
    "__version__",
    "connect",
    "init",
    "readinto",
]

_process.tie_spawned_worker()
