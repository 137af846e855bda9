/* Transpose: an all-to-all of packed blocks. The block on the diagonal is transposed directly. */
#include "with_mpi.h"

#include "transpose.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), steps = argument(argc, argv, 2);
    size_t first = block_start(n, rank), rows = block_length(n, rank);
    double *a = private_array(rows * n, sizeof *a), *b = private_array(rows * n, sizeof *b);
    double *out = private_array(rows * n, sizeof *out), *in = private_array(rows * n, sizeof *in);
    int lengths[ranks], starts[ranks];
    for (int peer = 0; peer < ranks; peer++) {
        lengths[peer] = peer == rank ? 0 : rows * block_length(n, peer);
        starts[peer] = rows * block_start(n, peer);
    }
    fill(a, first, rows, n);

    double start = time_when_all_are_here();
    for (size_t step = 0; step < steps; step++) {
        rotate_rows(a, rows, n);
        for (int peer = 0; peer < ranks; peer++) {
            size_t left = block_start(n, peer), width = block_length(n, peer);
            if (peer == rank) transpose(b + left, n, a + left, n, rows, rows);
            else transpose(out + starts[peer], rows, a + left, n, width, rows);
        }
        MPI_Alltoallv(out, lengths, starts, MPI_DOUBLE, in, lengths, starts, MPI_DOUBLE,
                      MPI_COMM_WORLD);
        for (int peer = 0; peer < ranks; peer++) {
            size_t left = block_start(n, peer), width = block_length(n, peer);
            if (peer == rank) continue;
            for (size_t i = 0; i < rows; i++)
                memcpy(b + i * n + left, in + starts[peer] + i * width, width * sizeof *b);
        }
        double *swapped = a;
        a = b, b = swapped;
    }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, checksum(a, first * n, rows * n, sizeof *a));
}
