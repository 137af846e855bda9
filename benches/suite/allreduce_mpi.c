/* allreduce COUNT: sums of one double over all ranks, with no work between them. */
#include "with_mpi.h"

int main(int argc, char **argv) {
    join();
    size_t count = argument(argc, argv, 1);
    uint64_t total = 0;

    double start = time_when_all_are_here();
    for (size_t i = 0; i < count; i++) total += sum_over_ranks(i + rank);
    return finish(time_when_all_are_here() - start, total);
}
