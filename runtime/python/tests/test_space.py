"""Tuple spaces."""

import math
import threading

import numpy as np
import pagemesh
import pytest
from pagemesh import Between


def test_fields_come_back_as_they_went_in(store):
    space = store.space("s", tolerance=1, delta=0.5)
    space.insert(("é", np.int32(-7), np.float32(0.5), bytearray(b"\0"), math.inf))
    found = space.read((str, Between(high=0), float, b"\0", None), timeout=0)
    assert found == ("é", -7, 0.5, b"\0", math.inf)
    assert list(map(type, found)) == [str, int, float, bytes, float]
    assert space.take(("é", -7.0, None, None, None), timeout=0.01) is None
    for bad, error in [("text", TypeError), ((True,), TypeError), ((1 << 63,), OverflowError)]:
        with pytest.raises(error):
            space.insert(bad)
    with pytest.raises(ValueError, match="timeout"):
        space.take((1,), timeout=-1)
    assert (space.tolerance, space.count()) == (1, 1)
    space.free()


def test_a_task_comes_back_until_it_is_completed(store):
    space = store.space("s")
    results = []
    waiter = threading.Thread(target=lambda: results.append(space.take(("result", int))))
    waiter.start()
    space.insert(("task", 7))
    with pytest.raises(ZeroDivisionError), space.lease(("task", int)) as task:
        assert space.lease(("task", int), timeout=0) is None
        task.complete(("result", 1 // 0))
    with space.lease((None, None), timeout=0) as task:
        task.complete(("result", task.tuple[1] ** 2), ("note", "done"))
        with pytest.raises(pagemesh.Error, match="already"):
            task.complete()
    waiter.join()
    assert (results, space.take((None, None)), space.count()) == (
        [("result", 49)],
        ("note", "done"),
        0,
    )


def test_ctrl_c_ends_the_wait_for_a_tuple(jobs, store):
    jobs.run(
        """
        threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
        with raises(KeyboardInterrupt):
            job.store.space("s").take((1,))
        """,
        "--dir store --ranks 1",
    )
