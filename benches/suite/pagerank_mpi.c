/* PageRank: an all-gather of the vector in each step, since a rank reads nearly all of it. */
#include "with_mpi.h"

#include "pagerank.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), steps = argument(argc, argv, 2);
    size_t first = block_start(n, rank), count = block_length(n, rank);
    uint32_t *sources = private_array(count * DEGREE, sizeof *sources);
    uint32_t *out_degrees = private_array(count, sizeof *out_degrees);
    double *scores = private_array(count, sizeof *scores);
    double *shares = private_array(n, sizeof *shares);
    fill_sources(sources, first, count, n);
    fill(scores, out_degrees, first, count, n);

    double start = time_when_all_are_here();
    for (size_t step = 0; step < steps; step++) {
        divide_scores(shares + first, scores, out_degrees, count);
        gather_blocks(shares, n, sizeof *shares);
        gather_scores(scores, sources, shares, count, n);
    }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, checksum(scores, first, count, sizeof *scores));
}
