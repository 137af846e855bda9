/* pagerank N STEPS: PageRank of a random graph of N vertices. The kernels work on a rank's `count`
 * vertices. Only gather_scores takes a whole vector, the `shares`. */
#include "graph.h"

KERNEL void fill(double *scores, uint32_t *out_degrees, size_t first, size_t count, size_t n) {
    for (size_t i = 0; i < count; i++) scores[i] = 1.0 / n;
    for (size_t edge = 0; edge < n * DEGREE; edge++) {
        size_t source = source_of(edge, n);
        if (source >= first && source < first + count) out_degrees[source - first]++;
    }
}

/* Works out what each vertex gives along each of its edges. */
KERNEL void divide_scores(double *shares, const double *scores, const uint32_t *out_degrees,
                          size_t count) {
    for (size_t i = 0; i < count; i++)
        shares[i] = scores[i] / (out_degrees[i] ? out_degrees[i] : 1);
}

KERNEL void gather_scores(double *scores, const uint32_t *sources, const double *shares,
                          size_t count, size_t n) {
    for (size_t i = 0; i < count; i++) {
        double sum = 0;
        for (size_t edge = i * DEGREE; edge < (i + 1) * DEGREE; edge++)
            sum += shares[sources[edge]];
        scores[i] = 0.15 / n + 0.85 * sum;
    }
}
