"""The standing store."""

import threading

import numpy as np
import pagemesh
import pytest


def test_an_outside_client_keeps_arrays_in_blocks(store):
    matrix = np.arange(12.0).reshape(3, 4)
    block = store.alloc(matrix.nbytes, name="m", copies=3, protocol="majority", spread=True)
    block.put(np.asfortranarray(matrix))
    block.put(np.float64(-1).tobytes(), offset=8)
    matrix[0, 1] = -1
    again = store.map(block.id)
    assert (again.name, again.nbytes, again.copies, again.protocol) == ("m", 96, 3, "majority")
    assert (again.get((3, 4), float) == matrix).all()
    assert again.get(dtype=float, offset=80).tolist() == [10, 11]
    with pytest.raises(ValueError, match="Give an offset"):
        block.put(b"short")
    with pytest.raises(TypeError):
        block.put([1.0] * 12)
    with pytest.raises(ValueError, match="needs 104"):
        block.get(13, float)
    with pytest.raises(ValueError, match="the offset"):
        block.put(b"x", offset=-1)
    with pytest.raises(pagemesh.Error, match="cannot hand over") as raised:
        store.reconfigure(0, 0)
    assert raised.value.kind == "refused"
    block.free()
    with pytest.raises(pagemesh.Error) as raised:
        again.get()
    assert raised.value.kind == "not-found"


def test_a_batch_gets_each_block(store):
    blocks = [store.alloc(8 * length, hashed=True) for length in range(6)]
    for block in blocks:
        block.put(np.arange(block.nbytes / 8))
    arrays = store.get_all(blocks + blocks[-1:], float)
    assert [array.tolist() for array in arrays] == [list(range(n)) for n in (0, 1, 2, 3, 4, 5, 5)]


def test_threads_count_under_a_lock(store):
    shared = store.alloc(8)

    def count(block):
        for _ in range(30):
            with block.lock():
                block.put(block.get(dtype=np.int64) + 1)

    blocks = [shared, shared, store.map(shared.id)]
    threads = [threading.Thread(target=count, args=[block]) for block in blocks]
    [thread.start() for thread in threads]
    [thread.join() for thread in threads]
    assert shared.get(dtype=np.int64) == 90


def test_put_takes_a_snapshot_of_a_buffer_that_another_thread_changes(
    store: pagemesh.Store,
) -> None:
    block = store.alloc(8 << 20)
    data, is_over = bytearray(block.nbytes), threading.Event()
    patterns = [bytes([value]) * block.nbytes for value in range(3)]

    def change() -> None:
        while not is_over.is_set():
            for pattern in patterns:
                # The assignment holds the GIL, so Python code sees only whole patterns.
                memoryview(data)[:] = pattern

    thread = threading.Thread(target=change)
    thread.start()
    try:
        for _ in range(10):
            block.put(data)
            is_whole = block.get().tobytes() in patterns
            assert is_whole
    finally:
        is_over.set()
        thread.join()


def test_what_get_returns_is_an_ordinary_array(store: pagemesh.Store) -> None:
    block = store.alloc(64)
    block.put(np.arange(2, dtype=np.clongdouble))
    row = block.get((2, 1), np.clongdouble)[1]
    row += 1
    assert type(row) is np.ndarray and row.flags.aligned and row.tolist() == [2]
    assert block.get(dtype=float, offset=64).shape == (0,)


def test_a_job_attaches_and_publishes(jobs, store):
    matrix = np.arange(600_000.0).reshape(600, 1000)
    store.alloc(matrix.nbytes, name="m").put(matrix)
    jobs.run(
        """
        with raises(ValueError, match="has 4800000 bytes"):
            job.attach("m", (2, 1000))
        m = job.attach("m", (600, 1000), cycle_rows=1)
        m[job.cyclic(600)] *= 2
        assert job.publish(m[100:], "rest").nbytes == job.store.map("rest").nbytes
        with raises(ValueError, match="C order"):
            job.publish(m.T, "other")
        """,
        "--dir store",
    )
    assert (store.map("rest").get((500, 1000), float) == 2 * matrix[100:]).all()


def test_ctrl_c_ends_the_wait_for_a_lock(jobs, store):
    with store.alloc(1, name="b").lock():
        jobs.run(
            """
            threading.Timer(0.1, os.kill, [os.getpid(), signal.SIGINT]).start()
            with raises(KeyboardInterrupt), job.store.map("b").lock():
                pass
            """,
            "--dir store --ranks 1",
        )
