/* PageRank: each rank reads at random from a vector that all of them rewrite in each step. */
#include "with_pagemesh.h"

#include "pagerank.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), steps = argument(argc, argv, 2), first, end;
    check(pm_block(n, &first, &end) == 0);
    size_t count = end - first;
    uint32_t *sources = shared_array("sources", n * DEGREE, sizeof *sources);
    uint32_t *out_degrees = shared_array("out-degrees", n, sizeof *out_degrees);
    double *scores = shared_array("scores", n, sizeof *scores);
    double *shares = shared_array("shares", n, sizeof *shares);
    fill_sources(sources + first * DEGREE, first, count, n);
    fill(scores + first, out_degrees + first, first, count, n);

    double start = time_when_all_are_here();
    for (size_t step = 0; step < steps; step++) {
        divide_scores(shares + first, scores + first, out_degrees + first, count);
        barrier();
        gather_scores(scores + first, sources + first * DEGREE, shares, count, n);
        barrier();
    }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, checksum(scores + first, first, count, sizeof *scores));
}
