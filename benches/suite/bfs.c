/* Breadth-first search: ranks read the frontier at random, and then copy the next one over it. */
#include "with_pagemesh.h"

#include "bfs.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), searches = argument(argc, argv, 2), first, end;
    check(pm_block(n, &first, &end) == 0);
    size_t count = end - first;
    uint32_t *sources = shared_array("sources", n * DEGREE, sizeof *sources);
    int32_t *depths = shared_array("depths", n, sizeof *depths);
    char *frontier = shared_array("frontier", n, 1), *next = shared_array("next", n, 1);
    fill_sources(sources + first * DEGREE, first, count, n);
    uint64_t total_depth = 0;

    double start = time_when_all_are_here();
    for (size_t search = 0; search < searches; search++) {
        begin_search(depths + first, frontier + first, first, count, root_of(search, n));
        for (int32_t depth = 1;; depth++) {
            barrier();
            size_t reached = advance(depths + first, next + first, sources + first * DEGREE,
                                     frontier, count, depth);
            total_depth += reached * depth;
            if (sum_over_ranks(reached) == 0) break;
            memcpy(frontier + first, next + first, count);
        }
    }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, total_depth + checksum(depths + first, first, count, sizeof *depths));
}
