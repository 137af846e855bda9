/* jacobi N SWEEPS: blocks of rows, and an exchange of halos. */
#include "peer.h"

int main(int argc, char **argv) {
    join();
    size_t n = atoi(argv[1]), rows = n / ranks;
    int above = rank > 0 ? rank - 1 : MPI_PROC_NULL, below = rank < ranks - 1 ? rank + 1 : MPI_PROC_NULL;
    double *old = numbers((rows + 2) * n), *next = numbers((rows + 2) * n);
    for (size_t i = 0; i < (rows + 2) * n; i++) old[i] = next[i] = 1.0 / (1 + (rank * rows + i / n + 6) % 7);

    double start = time_when_all_are_here();
    for (int sweep = 0; sweep < atoi(argv[argc - 1]); sweep++) {
        MPI_Request requests[4];
        MPI_Irecv(old, n, MPI_DOUBLE, above, 0, MPI_COMM_WORLD, &requests[0]);
        MPI_Irecv(old + (rows + 1) * n, n, MPI_DOUBLE, below, 0, MPI_COMM_WORLD, &requests[1]);
        MPI_Isend(old + n, n, MPI_DOUBLE, above, 0, MPI_COMM_WORLD, &requests[2]);
        MPI_Isend(old + rows * n, n, MPI_DOUBLE, below, 0, MPI_COMM_WORLD, &requests[3]);
        MPI_Waitall(4, requests, MPI_STATUSES_IGNORE);
        for (size_t i = rank == 0 ? 2 : 1; i <= (rank == ranks - 1 ? rows - 1 : rows); i++)
            relax(next + i * n, old + i * n, n);
        double *swapped = old;
        old = next, next = swapped;
    }
    double seconds = time_when_all_are_here() - start, heat = 0;

    for (size_t i = n; i < (rows + 1) * n; i++) heat += old[i];
    return finish(seconds, "heat", heat);
}
