/* Wavefront: a pipeline, in which a rank sends the last row of each strip to the rank below. */
#include "with_mpi.h"

#include "wavefront.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), rounds = argument(argc, argv, 2), width = n + 1;
    require(n >= (size_t)ranks, "each rank needs a row");
    size_t first = block_start(n, rank), rows = block_length(n, rank);
    int32_t *halo = private_array((rows + 1) * width, sizeof *halo);
    char *down = private_array(rows, 1), *across = private_array(n, 1);
    int32_t *own = halo + width, *last = halo + rows * width;
    memset(own, 0, rows * width * sizeof *own);
    uint64_t scores = 0;

    double start = time_when_all_are_here();
    for (size_t round = 0; round < rounds; round++) {
        fill(down, 2 * round * n + first, rows), fill(across, (2 * round + 1) * n, n);
        int32_t best = 0;
        for (size_t left = 0; left < n; left += STRIP) {
            size_t columns = min(STRIP, n - left);
            MPI_Recv(halo + left + 1, columns, MPI_INT32_T, above, 0, MPI_COMM_WORLD,
                     MPI_STATUS_IGNORE);
            best = higher(best, align(own, rows, width, left, left + columns, down, across));
            MPI_Send(last + left + 1, columns, MPI_INT32_T, below, 0, MPI_COMM_WORLD);
        }
        MPI_Allreduce(MPI_IN_PLACE, &best, 1, MPI_INT32_T, MPI_MAX, MPI_COMM_WORLD);
        if (rank == 0) scores += best;
    }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, scores + checksum(own, first * width, rows * width, sizeof *own));
}
