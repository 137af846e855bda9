/* Tasks: a counter in a window of rank 0, and a final reduction that collects the results. */
#include "with_mpi.h"

#include "tasks.h"

static uint64_t take_task(MPI_Win window) {
    uint64_t one = 1, task;
    MPI_Fetch_and_op(&one, &task, MPI_UINT64_T, 0, 0, MPI_SUM, window);
    MPI_Win_flush_local(0, window);
    return task;
}

int main(int argc, char **argv) {
    join();
    size_t points = argument(argc, argv, 1), tasks = argument(argc, argv, 2);
    double *own = private_array(tasks, sizeof *own);
    double *results = private_array(tasks, sizeof *results);
    uint64_t *next;
    MPI_Win window;
    MPI_Win_allocate(sizeof *next, sizeof *next, MPI_INFO_NULL, MPI_COMM_WORLD, &next, &window);
    *next = 0;
    MPI_Win_lock_all(MPI_MODE_NOCHECK, window);
    MPI_Win_sync(window);

    double start = time_when_all_are_here();
    for (size_t task; (task = take_task(window)) < tasks;) own[task] = integrate(task, points);
    MPI_Reduce(own, results, tasks, MPI_DOUBLE, MPI_SUM, 0, MPI_COMM_WORLD);
    double seconds = time_when_all_are_here() - start;

    MPI_Win_unlock_all(window);
    MPI_Win_free(&window);
    return finish(seconds, rank == 0 ? checksum(results, 0, tasks, sizeof *results) : 0);
}
