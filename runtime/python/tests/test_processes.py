"""No process is left when all of a job's own are killed at once."""

import contextlib
import json
import os
import select
import signal

import pytest
from conftest import PATIENCE, PRELUDE, Jobs

# Each process that must end prints its pid.
PROGRAM = """
    import multiprocessing

    def stay(array=None):
        os.write(1, b"%d\\n" % os.getpid())
        while True:
            if array is not None:
                array[0] += 1
            time.sleep(0.001)

    def with_grandchild(array):
        if os.fork() == 0:
            os.setsid()
        stay(array)

    if __name__ == "__main__":
        job = pagemesh.init()
        array = job.array("a", 1)
        context = multiprocessing.get_context({method!r})
        if {method!r} == "fork":
            context.Process(target=with_grandchild, args=[array]).start()
        context.Pool(1).apply_async(stay)
        stay()
    """


@pytest.mark.parametrize(("method", "processes"), [("fork", 8), ("spawn", 4), ("forkserver", 4)])
def test_children_end_when_the_launcher_agents_and_nodes_are_killed(
    jobs: Jobs, method: str, processes: int
) -> None:
    launcher = jobs.start(PROGRAM.format(method=method), "-n 2 --dir store", prelude=PRELUDE)
    handles = [os.pidfd_open(int(launcher.stdout.readline())) for _ in range(processes)]
    try:
        nodes = []
        while not (nodes and all(node["pid"] for node in nodes)):
            nodes = json.loads(jobs.command("status", "--dir", "store", "--json"))["nodes"]
        victims = [node[field] for field in ("pid", "agent_pid") for node in nodes] + [launcher.pid]
        # Stopping them first leaves none the time to clean up after another.
        for number in signal.SIGSTOP, signal.SIGKILL:
            for pid in victims:
                os.kill(pid, number)
        for handle in handles:
            assert select.select([handle], [], [], PATIENCE)[0], "a process is left"
    finally:
        for handle in handles:
            with contextlib.suppress(ProcessLookupError):
                signal.pidfd_send_signal(handle, signal.SIGKILL)
            os.close(handle)
