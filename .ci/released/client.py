"""Uses a block and a tuple space of the standing store in the given folder, and prints both."""

import sys

import numpy as np
import pagemesh

store = pagemesh.connect(sys.argv[1])
block = store.alloc(8000, name="numbers", copies=3, protocol="majority")
with block.lock():
    block.put(np.arange(1000.0))
print(store.map("numbers").get(dtype=float).sum(), store.get_all([block], float)[0][-1])
block.free()

space = store.space("python")
space.insert(("task", 7, 0.5, b"\0"))
print(space.take(("task", int, float, bytes)))
space.free()
