/* Transpose: a rank fills its rows of one matrix from its columns of the other, and they swap. */
#include "with_pagemesh.h"

#include "transpose.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), steps = argument(argc, argv, 2), first, end;
    check(pm_block(n, &first, &end) == 0);
    size_t rows = end - first;
    double *a = shared_array("a", n * n, sizeof *a), *b = shared_array("b", n * n, sizeof *b);
    fill(a + first * n, first, rows, n);

    double start = time_when_all_are_here();
    for (size_t step = 0; step < steps; step++) {
        rotate_rows(a + first * n, rows, n);
        barrier();
        transpose(b + first * n, n, a + first, n, rows, n);
        barrier();
        double *swapped = a;
        a = b, b = swapped;
    }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, checksum(a + first * n, first * n, rows * n, sizeof *a));
}
