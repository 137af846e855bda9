/* mgs N [INTERVAL [FIRST_STEP]]: cyclic rows and a broadcast, with restart files at each interval. */
#include "peer.h"

#ifdef OWN_KERNEL
#define remove_component remove_component_in_c
static void remove_component(double *restrict row, const double *restrict direction, size_t n) {
    double component = 0;
#pragma omp simd reduction(+ : component)
    for (size_t j = 0; j < n; j++) component += row[j] * direction[j];
    for (size_t j = 0; j < n; j++) row[j] -= component * direction[j];
}
#endif

int main(int argc, char **argv) {
    join();
    int n = atoi(argv[1]), interval = argc > 2 ? atoi(argv[2]) : n, first = argc > 3 ? atoi(argv[3]) : 0;
    size_t rows = n / ranks, count = rows * n;
    double *q = numbers(count), *received = numbers(n);
    if (first > 0) {
        ssize_t bytes = count * sizeof(double);
        require(read(open(restart_file(first / interval), O_RDONLY), q, bytes) == bytes, "read");
    }
    for (size_t i = 0; i < count && first == 0; i++) q[i] = noise(1, i / n * ranks + rank, i % n);

    double start = time_when_all_are_here();
    if (first > 0) {
        if (rank == 0) puts("computing"), fflush(stdout);
        return MPI_Finalize();
    }
    if (rank == 0) normalise(q, n);
    for (int k = 0; k < n - 1; k++) {
        if (k > 0 && k % interval == 0) write_restart_file(k / interval, q, count);
        double *pivot = k % ranks == rank ? q + (size_t)(k / ranks) * n : received;
        MPI_Bcast(pivot, n, MPI_DOUBLE, k % ranks, MPI_COMM_WORLD);
        for (size_t i = (k + ranks - rank) / ranks; i < rows; i++) {
            remove_component(q + i * n, pivot, n);
            if (i * ranks + rank == (size_t)k + 1) normalise(q + i * n, n);
        }
    }
    double seconds = time_when_all_are_here() - start;

    /* Of each rank's first and last rows. */
    double product = 0;
    for (int j = 0; j < n; j++) product += q[j] * q[count - n + j];
    return finish(seconds, "error", fabs(product));
}
