/* A shifting pattern: each rank knows who wants its window, so one exchange a step is enough. */
#include "with_mpi.h"

#include "shifting.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), steps = argument(argc, argv, 2);
    size_t first = block_start(n, rank), count = block_length(n, rank), length = window_length(n);
    double *own = private_array(count, sizeof *own);
    double *window = private_array(length, sizeof *window);
    fill(own, first, count);

    double start = time_when_all_are_here();
    for (size_t step = 0; step < steps; step++) {
        int distance = window_distance(step);
        int source = (rank + distance) % ranks, reader = (rank + ranks - distance) % ranks;
        MPI_Sendrecv(own + window_offset(step, n), length, MPI_DOUBLE, reader, 0, window, length,
                     MPI_DOUBLE, source, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
        mix(own, count, window, length);
    }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, checksum(own, first, count, sizeof *own));
}
