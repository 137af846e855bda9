/* Blocked LU: one rank factorises a block of rows, and broadcasts it from the diagonal on. */
#include "with_mpi.h"

#include "lu.h"

/* Where a row of the matrix starts in its owner's array. */
static size_t row_start(size_t row, size_t block, size_t n) {
    return (row / block / ranks * block + row % block) * n;
}

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), block = argument(argc, argv, 2);
    double *a = private_array((n / ranks + block) * n, sizeof *a);
    double *pivots = private_array(block * n, sizeof *pivots);
    for (size_t i = 0; i < n; i++)
        if (owner_of(i, block) == rank) fill_row(a + row_start(i, block, n), i, n);

    double start = time_when_all_are_here();
    for (size_t k = 0; k < n; k += block) {
        size_t count = min(block, n - k), width = n - k;
        if (owner_of(k, block) == rank) {
            double *own = a + row_start(k, block, n) + k;
            factorise(own, n, count, width);
            for (size_t i = 0; i < count; i++)
                memcpy(pivots + i * width, own + i * n, width * sizeof *a);
        }
        MPI_Bcast(pivots, count * width, MPI_DOUBLE, owner_of(k, block), MPI_COMM_WORLD);
        for (size_t i = k + count; i < n; i++)
            if (owner_of(i, block) == rank)
                eliminate(a + row_start(i, block, n) + k, pivots, width, count, width);
    }
    double seconds = time_when_all_are_here() - start;

    uint64_t sum = 0;
    for (size_t i = 0; i < n; i++)
        if (owner_of(i, block) == rank)
            sum += checksum(a + row_start(i, block, n), i * n, n, sizeof *a);
    return finish(seconds, sum);
}
