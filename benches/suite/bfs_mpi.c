/* Breadth-first search: an all-gather of the frontier at each depth. */
#include "with_mpi.h"

#include "bfs.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), searches = argument(argc, argv, 2);
    size_t first = block_start(n, rank), count = block_length(n, rank);
    uint32_t *sources = private_array(count * DEGREE, sizeof *sources);
    int32_t *depths = private_array(count, sizeof *depths);
    char *frontier = private_array(n, 1), *next = private_array(n, 1);
    fill_sources(sources, first, count, n);
    uint64_t total_depth = 0;

    double start = time_when_all_are_here();
    for (size_t search = 0; search < searches; search++) {
        begin_search(depths, frontier + first, first, count, root_of(search, n));
        for (int32_t depth = 1;; depth++) {
            gather_blocks(frontier, n, 1);
            size_t reached = advance(depths, next + first, sources, frontier, count, depth);
            total_depth += reached * depth;
            if (sum_over_ranks(reached) == 0) break;
            char *swapped = frontier;
            frontier = next, next = swapped;
        }
    }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, total_depth + checksum(depths, first, count, sizeof *depths));
}
