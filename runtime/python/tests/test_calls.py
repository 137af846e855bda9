import signal

import pytest


def test_collectives(jobs):
    jobs.run(
        """
        rank = job.Get_rank()
        assert job.bcast({"from": rank, "bulk": b"x" * 200_000}, root=2)["from"] == 2
        assert job.allgather(b"x" * 50_000 * rank) == [b"", b"x" * 50_000, b"x" * 100_000]
        ops = pagemesh.SUM, pagemesh.PROD, pagemesh.MIN, pagemesh.MAX
        assert [job.allreduce(rank + 2, op) for op in ops] == [9, 24, 2, 4]
        assert job.allreduce(1 << 70) == 3 << 70
        assert np.isnan(job.allreduce(np.nan if rank == 1 else 0.0, op=pagemesh.MAX))
        assert job.allreduce(np.array([rank, -rank]), pagemesh.MIN).tolist() == [0, -2]
        for dtype in "i1", "u2", ">i4", "u8", "f4", "f8", "c16":
            values = np.full((20_000, 2), rank + 1, dtype)
            job.Allreduce(pagemesh.IN_PLACE, values[:, 0])
            job.Bcast(values[:, 1], root=1)
            assert (values == [6, 2]).all()
        raises(TypeError, job.Allreduce, values, values, pagemesh.MAX).match("complex")
        raises(ValueError, job.Allreduce, np.ones(2), np.ones(3)).match("same size")
        raises(ValueError, job.bcast, 1, root=3).match("0 to 2")
        """,
        "-n 3",
    )


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ("job.Bcast(np.ones(4, int if job.rank else float))", "Bcast(4 int64, root=0)"),
        ("job.allreduce(1, pagemesh.MAX if job.rank else pagemesh.SUM)", "allreduce(MAX)"),
        ("job.allreduce(1) if job.rank else job.allgather(1)", "allgather()"),
        ("job.gather(1)", "Use a shared array"),
    ],
)
def test_mistaken_collectives_are_named(jobs, call, words):
    assert words in jobs.run(call, code=1)


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_lines_of_several_ranks_do_not_mix(jobs, monkeypatch, unbuffered):
    monkeypatch.setenv("PYTHONUNBUFFERED", unbuffered)
    output = jobs.run("job.barrier()\nfor _ in range(5000): print('line', 'of', job.rank)")
    lines = [line for line in output.splitlines() if not line.startswith("pagemesh")]
    assert sorted(lines) == ["line of 0"] * 5000 + ["line of 1"] * 5000


def test_a_failure_loses_neither_output_nor_a_traceback_behind_a_clean_up(jobs, monkeypatch):
    monkeypatch.delenv("PYTHONUNBUFFERED", raising=False)
    output = jobs.run(
        """
        print("line of", job.rank)
        try:
            {}["handled"]
        except KeyError:
            job.barrier()
        try:
            1 / job.rank
            job.allreduce(1)
        finally:
            job.barrier()
        """,
        code=1,
    )
    for words in "line of 0", "line of 1", "ZeroDivisionError", "ranks disagree":
        assert words in output
    assert "KeyError" not in output


def test_locks_exclude_threads_and_waits_release_the_gil(jobs):
    jobs.run(
        """
        count, lock = job.array("count", 1, int), job.lock(7)

        def add():
            for _ in range(30):
                with lock:
                    seen = int(count[0])
                    time.sleep(0)
                    count[0] = seen + 1

        threads = [threading.Thread(target=add) for _ in range(3)]
        for thread in threads:
            thread.start()
        # Rank 0 is in the barrier while its threads still have work to do.
        while job.rank == 1 and count[0] < 180:
            time.sleep(0.01)
        job.barrier()
        assert count[0] == 180
        with raises(pagemesh.Error, match="already holds"), lock, lock:
            pass
        with lock:
            pass
        """
    )


def test_any_picklable_state_comes_back_after_a_crash(jobs):
    output = jobs.run(
        """
        a, state = job.array("a", 2), job.restored()
        if state is None:
            raises(pagemesh.Error, job.checkpoint, np.zeros(10_000)).match("in an array")
            raises(TypeError, job.checkpoint, pagemesh.MEMORY, 1).match("comes first")
            a[job.rank] = 1
            assert job.safe_point(0) is None
            job.checkpoint(0, pagemesh.PERMANENT)
            job.checkpoint_in_background({"rank": job.rank, "rng": np.random.default_rng(5)})
            job.wait_for_checkpoint()
            assert job.is_checkpoint_committed()
            a[job.rank] = 2
            job.barrier()
            os.kill(os.getpid(), signal.SIGKILL)
        assert a.tolist() == [1, 1] and state["rank"] == job.rank
        assert state["rng"].random() == np.random.default_rng(5).random()
        """
    )
    assert "went back to memory checkpoint 1" in output


def test_a_changed_script_is_not_resumed(jobs):
    program = "job.restored() or (job.checkpoint(1, pagemesh.PERMANENT), sys.exit(4))\n"
    jobs.run(program, "-n 2 --dir store", code=4)
    assert "--allow-changed-program" in jobs.run(program + "pass", "--dir store --resume", code=1)
    jobs.run(program, "--dir store --resume")


def test_a_signal_handler_cannot_make_a_call_during_a_wait(jobs):
    jobs.run(
        """
        refused = job.array("refused", 1)

        def handler(*_):
            try:
                with job.lock(2):
                    pass
            except pagemesh.Error as error:
                refused[0] = "set a flag" in str(error)

        if job.rank == 0:
            signal.signal(signal.SIGALRM, handler)
            signal.setitimer(signal.ITIMER_REAL, 0.1, 0.1)
        while job.rank == 1 and not refused[0]:
            time.sleep(0.01)
        job.barrier()
        signal.setitimer(signal.ITIMER_REAL, 0)
        """
    )


def test_a_state_of_none_is_not_taken_for_a_fresh_start(jobs):
    jobs.run(
        """
        if job.restored("fresh") == "fresh":
            job.checkpoint(None)
            os.kill(os.getpid(), signal.SIGKILL)
        raises(pagemesh.Error, job.restored).match("Give a default")
        """
    )


@pytest.mark.parametrize("wait", ["job.barrier()", "job.lock().__enter__()"])
def test_ctrl_c_ends_a_wait(jobs, wait):
    job = jobs.start(
        f"""
        if job.rank == 1:
            job.lock().__enter__()
        job.barrier()
        if job.rank == 1:
            time.sleep(1000)
        with raises(KeyboardInterrupt):
            threading.Timer(0.2, print, ["waiting"], dict(flush=True)).start()
            {wait}
        raises(pagemesh.Error, job.barrier).match("out of step")
        print("cleaned up")
        """
    )
    assert job.stdout.readline() == "waiting\n"
    job.send_signal(signal.SIGINT)
    assert "cleaned up" in jobs.finish(job, -signal.SIGINT)


@pytest.mark.parametrize(
    "mishap",
    [
        "1 / 0",
        "threading.Thread(target=time.sleep, args=[1000]).start(); 1 / 0",
        "threading.Thread(target=lambda: 1 / 0).start(); time.sleep(1000)",
    ],
)
def test_an_uncaught_exception_ends_the_job_with_its_traceback(jobs, mishap):
    output = jobs.run(f"if job.rank == 1:\n    {mishap}\njob.barrier()", code=1)
    for words in "Traceback", "ZeroDivisionError", "rank 1 exited with code 1":
        assert words in output


def test_outside_a_job_init_says_how_to_start_one():
    import pagemesh

    with pytest.raises(pagemesh.Error, match="pagemesh run"):
        pagemesh.init()
