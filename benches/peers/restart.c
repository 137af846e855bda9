/* restart [with-writes] MEBIBYTES: each rank writes and syncs that much. With 0, it is an empty job. */
#include "peer.h"

int main(int argc, char **argv) {
    join();
    size_t count = ((size_t)atoi(argv[argc - 1]) << 20) / sizeof(double);
    if (count == 0) return MPI_Finalize();
    double *values = numbers(count), start = 0;
    /* The fifth is timed, as with the product. It overwrites an earlier file, and so allocates nothing. */
    for (int generation = 0; generation < 5; generation++) {
        start = MPI_Wtime();
        memset(values, generation + 1, count * sizeof(double));
        double filled = time_when_all_are_here();
        if (argc == 2) start = filled;
        write_restart_file(generation, values, count);
    }
    return finish(MPI_Wtime() - start, "error", 0);
}
