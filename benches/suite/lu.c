/* Blocked LU: one rank factorises a block of rows, and then all read it where it lies. */
#include "with_pagemesh.h"

#include "lu.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), block = argument(argc, argv, 2);
    double *a = shared_array("a", n * n, sizeof *a);
    for (size_t i = 0; i < n; i++)
        if (owner_of(i, block) == rank) fill_row(a + i * n, i, n);

    double start = time_when_all_are_here();
    for (size_t k = 0; k < n; k += block) {
        size_t count = min(block, n - k);
        double *pivots = a + k * n + k;
        if (owner_of(k, block) == rank) factorise(pivots, n, count, n - k);
        barrier();
        for (size_t i = k + count; i < n; i++)
            if (owner_of(i, block) == rank) eliminate(a + i * n + k, pivots, n, count, n - k);
    }
    double seconds = time_when_all_are_here() - start;

    uint64_t sum = 0;
    for (size_t i = 0; i < n; i++)
        if (owner_of(i, block) == rank) sum += checksum(a + i * n, i * n, n, sizeof *a);
    return finish(seconds, sum);
}
