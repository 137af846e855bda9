import json

import numpy as np


def test_arrays_are_numpy_arrays_over_the_shared_pages(jobs):
    jobs.run(
        """
        a = job.array("a", (300, 50), np.int32)
        assert isinstance(a, np.ndarray) and not a.flags.owndata and not a.any()
        assert len(set(job.allgather(a.ctypes.data))) == 1
        a[job.cyclic(300)] += job.rank + 1
        job.prefetch(a[job.cyclic(300)], write=True)
        job.Barrier()
        assert (a == np.arange(300)[:, None] % 3 + 1).all()
        assert type(a + 1) is np.ndarray and type(a.sum()) is np.int64
        assert type(a.T @ a) is type(a.mean(axis=0)) is np.ndarray
        for number, (shape, dtype) in enumerate(
            [((), "f8"), (0, "u1"), ((2, 0), "c8"), (3, "i4,f8"), (3, (float, 2)), ([2], "M8[s]")]
        ):
            new, plain = job.array(str(number), shape, dtype), np.zeros(shape, dtype)
            assert (new.shape, new.dtype) == (plain.shape, plain.dtype) and (new == plain).all()
        """,
        "-n 2 --ranks 3",
    )


def test_bad_arrays_are_refused(jobs):
    output = jobs.run(
        """
        raises(TypeError, job.array, "a", 3, object).match("pointers")
        raises(TypeError, job.array, "a", 3, str).match("no size")
        raises(TypeError, job.array, "a", 2.5)
        raises(ValueError, job.array, "a", (-1, -1)).match("negative")
        raises(ValueError, job.array, "a", (1 << 40, 1 << 40)).match("larger")
        raises(pagemesh.Error, job.array, "a", 1 << 50).match("no room")
        raises(pagemesh.Error, job.free, "a").match("is open")
        job.array("a", (2, 3) if job.rank else (3, 2))
        """,
        code=1,
    )
    assert "ranks disagree" in output
    assert "(2, 3)" in output


def test_an_array_is_not_freed_while_any_rank_has_a_view(jobs):
    jobs.run(
        """
        a = job.array("a", 1000)
        a[job.block(1000)] = 1
        raises(TypeError, job.free, a).match("takes a name")
        for make in (lambda: a[5:], lambda: np.asarray(a), lambda: memoryview(a), lambda: a.flat):
            kept = make() if job.rank == 1 else None
            del a
            raises(BufferError, job.free, "a").match("rank 1 still has a view")
            assert kept is None or kept[7] == 1
            del kept
            job.free("a")
            a = job.array("a", 1000)
            assert not a[job.block(1000)].any()
            a[job.block(1000)] = 1
        """
    )


def test_files_are_mapped_and_committed(jobs):
    matrix = np.arange(60_000.0).reshape(200, 300)
    np.save(jobs.folder / "c.npy", matrix)
    np.save(jobs.folder / "f.npy", np.asfortranarray(matrix, ">i4"))
    matrix.tofile(jobs.folder / "raw")
    (jobs.folder / "cut").write_bytes((jobs.folder / "c.npy").read_bytes()[:-8])
    for name in "c.npy", "f.npy", "raw", "cut":
        jobs.command("fs", "import", name, name, "--dir", "store", "-n", "2")
    jobs.run(
        """
        raises(pagemesh.Error, job.map, "absent").match("absent")
        raises(ValueError, job.map, "raw").match("not a .npy file")
        raises(ValueError, job.map, "cut").match("needs 480128")
        raises(ValueError, job.map, "raw", dtype=float, offset=1).match("whole elements")
        c, f, raw = job.map("c.npy"), job.map("f.npy"), job.map("raw", (200, 300), float, mode="r+")
        raises(ValueError, c.fill, 0).match("read-only")
        raises(ValueError, c.setflags, write=True)
        out, rows = job.create("sum.npy", c.shape), job.block(200)
        out[rows] = c[rows] + f[rows] + raw[rows]
        raw[rows] *= -1
        """,
        "--dir store",
    )
    for name in "sum.npy", "raw":
        jobs.command("fs", "export", name, name, "--dir", "store")
    assert (np.load(jobs.folder / "sum.npy") == 3 * matrix).all()
    assert (np.fromfile(jobs.folder / "raw") == -matrix.ravel()).all()


def test_the_report_names_rows_and_columns(jobs):
    jobs.run(
        """
        a = job.array("a", (4, job.page_size // 16))
        for _ in range(20):
            a[2 + job.rank] += 1
            job.barrier()
        """,
        "-n 2 --report job.json",
    )
    report = json.loads((jobs.folder / "job.json").read_text())
    (pages,) = report["activity"]["bounced"]
    assert (pages["first"], pages["last"]) == ([2, 0], [3, report["page_bytes"] // 16 - 1])
    assert pages["cause"] == "false_sharing"
