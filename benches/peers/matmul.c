/* matmul N: blocks of rows, and an all-gather of B. */
#include "peer.h"

#ifdef OWN_KERNEL
#include <cblas.h>
#define multiply(a, b, c, rows, n) \
    cblas_dgemm(CblasRowMajor, CblasNoTrans, CblasNoTrans, rows, n, n, 1, a, n, b, n, 0, c, n)
#endif

int main(int argc, char **argv) {
    join();
    size_t n = atoi(argv[argc - 1]), rows = n / ranks, count = rows * n;
    double *a = numbers(count), *b = numbers(n * n), *c = numbers(count);
    for (size_t i = 0; i < count; i++) {
        a[i] = noise(1, rank * rows + i / n, i % n);
        b[rank * count + i] = noise(2, rank * rows + i / n, i % n);
    }

    double start = time_when_all_are_here();
    MPI_Allgather(MPI_IN_PLACE, 0, MPI_DATATYPE_NULL, b, count, MPI_DOUBLE, MPI_COMM_WORLD);
    multiply(a, b, c, rows, n);
    double seconds = time_when_all_are_here() - start;

    double expected = 0;
    for (size_t j = 0; j < n; j++) expected += a[j] * noise(2, j, 0);
    return finish(seconds, "error", fabs(c[0] - expected));
}
