"""System calls on part of an array, in a rank and in its forked children."""

from conftest import PRELUDE, Jobs

WITH_LIBC = (
    PRELUDE
    + """
import ctypes, mmap, multiprocessing
job = pagemesh.init()
libc = ctypes.CDLL(None)
array = job.array("a", (600, job.page_size // 8))

def call(function, rows, *arguments):
    return function(ctypes.c_void_p(rows.ctypes.data), ctypes.c_size_t(rows.nbytes), *arguments)
"""
)


def test_ranks_and_their_children_split_their_mappings(jobs: Jobs) -> None:
    jobs.run(
        """
        def advise(first):
            for shift, advice in enumerate([mmap.MADV_SEQUENTIAL, mmap.MADV_DOFORK]):
                for row in range(first + shift, 590, 37):
                    assert call(libc.madvise, array[row : row + 9], advice) == 0
            # What NumPy does to the large arrays that it allocates itself.
            call(libc.madvise, array[first + 100 : 333], mmap.MADV_HUGEPAGE)
            assert call(libc.madvise, array[first:77], mmap.MADV_DONTNEED) == 0

        def add_one(turn):
            advise(turn + 5)
            array[:] += 1

        advise(job.rank)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            for turn in range(job.size):
                if job.rank == turn:
                    pool.apply(add_one, [turn])
                job.checkpoint(turn)
                assert (array == turn + 1).all()
                job.barrier()
        """,
        "-n 2 --ranks 3 --memory 2MiB",
        prelude=WITH_LIBC,
    )


def test_a_child_that_unmaps_part_of_an_array_ends_the_job(jobs: Jobs) -> None:
    program = """
        if os.fork() == 0:
            call(libc.munmap, array[3:5])
            os._exit(0)
        os.wait()
        job.barrier()
        """
    output = jobs.run(program, "-n 1", code=1, prelude=WITH_LIBC)
    assert "a forked child of rank 0: the program has unmapped" in output
