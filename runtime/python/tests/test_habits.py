"""What NumPy users do at once, on pages that another node has."""

import os
from pathlib import Path

import pytest
from conftest import PRELUDE

REMOTE = (
    PRELUDE
    + """
job = pagemesh.init()
expected = np.arange(600 * 600.0).reshape(600, 600) % 97

def remote(name):
    a = job.array(name, expected.shape)
    if job.rank == 1:
        a[:] = expected
    job.barrier()
    return a
"""
)


def test_a_threaded_blas(jobs, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "4")
    jobs.run(
        """
        a, c, rows = remote("a"), job.array("c", expected.shape), job.block(600)
        np.matmul(a[rows], a, out=c[rows])
        job.barrier()
        assert (c == expected @ expected).all() and (a @ c == expected @ c.copy()).all()
        """,
        "-n 2 --no-pin",
        prelude=REMOTE,
    )


def test_saving_and_loading(jobs):
    jobs.run(
        """
        import pickle
        def dump(a):
            with open("x", "wb") as file:
                pickle.dump(a, file, protocol=5)
        def after_a_header(a):
            with open("x", "w") as file:
                file.write("12345678")
                a.tofile(file)
        ways = [
            (lambda a: np.save("x.npy", a), lambda: np.load("x.npy")),
            (lambda a: np.save("x.npy", a.T), lambda: np.load("x.npy").T),
            (lambda a: np.savez("x.npz", a=a), lambda: np.load("x.npz")["a"]),
            (lambda a: a.tofile("x"), lambda: np.fromfile("x").reshape(600, 600)),
            (lambda a: a.T.tofile("x"), lambda: np.fromfile("x").reshape(600, 600).T),
            (lambda a: np.save("x.npy", np.squeeze(a[None])), lambda: np.load("x.npy")),
            (after_a_header, lambda: np.fromfile("x", offset=8).reshape(600, 600)),
            (dump, lambda: np.load("x", allow_pickle=True)),
        ]
        for number, (save, load) in enumerate(ways):
            a = remote(str(number))
            if job.rank == 0:
                save(a)
                assert (load() == expected).all(), number
        a = remote("read")
        if job.rank == 0:
            (-expected).tofile("x")
            with open("x", "rb") as file:
                pagemesh.readinto(file, a)
                raises(EOFError, pagemesh.readinto, file, a)
        job.barrier()
        assert (a == -expected).all()
        """,
        prelude=REMOTE,
    )


@pytest.mark.skipif(
    os.geteuid() == 0 or Path("/proc/sys/vm/unprivileged_userfaultfd").read_text() == "1\n",
    reason="the kernel fetches pages for this user's system calls",
)
@pytest.mark.parametrize(
    "call",
    [
        "np.asarray(a).tofile('x')",
        "open('x', 'wb').write(a)",
        "open('/dev/zero', 'rb').readinto(a)",
        "__import__('subprocess').run('cat', input=memoryview(a).cast('B'), stdout=-1)",
    ],
)
def test_a_direct_system_call_fails_with_the_remedy(jobs, call):
    output = jobs.run(f"a = remote('a')\njob.rank or {call}", code=1, prelude=REMOTE)
    assert "Give it array.copy()" in output


def test_subprocess(jobs):
    jobs.run(
        """
        import subprocess
        a = remote("a")
        assert subprocess.check_output("cat", input=a.tobytes()) == expected.tobytes()
        assert subprocess.check_output("echo", preexec_fn=os.setsid) == b"\\n"
        del a
        job.free("a")
        """,
        prelude=REMOTE,
    )


def test_forked_workers_share_the_ranks_arrays(jobs):
    jobs.run(
        """
        import multiprocessing
        a, sums = remote("a"), job.array("sums", 600)
        def add_up(row):
            sums[row] = a[row].sum()
            raises(pagemesh.Error, job.barrier).match("forked child")
        with multiprocessing.get_context("fork").Pool(3) as pool:
            for turn in range(3):
                pool.map(add_up, range(600)[job.cyclic(600)])
                job.barrier()
                assert (sums == (expected + turn).sum(axis=1)).all()
                a[job.block(600)] += 1
                job.barrier()
            del a
            raises(BufferError, job.free, "a").match("forked child of rank 0")
        job.free("a")
        # More than may live at once.
        for _ in range(300 * job.rank):
            os.waitpid(os.fork() or os._exit(0), 0)
        """,
        prelude=REMOTE,
    )


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_spawned_workers_get_copies_and_cannot_join(jobs, method):
    program = f"""
        import multiprocessing
        if __name__ == "__main__":
            job = pagemesh.init()
            a = job.array("a", (4, 5000))
            a[job.block(4)] = 1
            job.barrier()
            with multiprocessing.get_context("{method}").Pool(1) as pool:
                assert pool.map(np.sum, a) == [5000] * 4
        """
    jobs.run(program, prelude=PRELUDE)
    assert "if __name__ == '__main__'" in jobs.run(program, code=1)


def test_workers_can_be_terminated_after_a_checkpoint(jobs):
    jobs.run(
        """
        import multiprocessing
        job.checkpoint(0)
        # The signal often comes before the child has run at all.
        for _ in range(200):
            worker = multiprocessing.get_context("fork").Process(target=time.sleep, args=[1000])
            worker.start()
            worker.terminate()
            worker.join()
        """
    )
