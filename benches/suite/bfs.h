/* bfs N SEARCHES: breadth-first searches of a random graph of N vertices, each from another root.
 * They go bottom-up: at each depth, every vertex that has not been reached looks for a neighbour in
 * the frontier. The kernels work on a rank's `count` vertices. */
#include "graph.h"

static inline size_t root_of(size_t search, size_t n) { return hash(~search) % n; }

/* `depths` and `frontier` start at vertex `first`. A depth of -1 means not reached. */
KERNEL void begin_search(int32_t *depths, char *frontier, size_t first, size_t count, size_t root) {
    for (size_t i = 0; i < count; i++) {
        frontier[i] = first + i == root;
        depths[i] = first + i == root ? 0 : -1;
    }
}

/* Marks in `next` the vertices that the whole `frontier` reaches, and returns their number. */
KERNEL size_t advance(int32_t *depths, char *next, const uint32_t *sources, const char *frontier,
                      size_t count, int32_t depth) {
    size_t reached = 0;
    for (size_t i = 0; i < count; i++) {
        char is_reached = 0;
        if (depths[i] < 0)
            for (int edge = 0; edge < DEGREE && !is_reached; edge++)
                is_reached = frontier[sources[i * DEGREE + edge]];
        next[i] = is_reached;
        if (is_reached) depths[i] = depth, reached++;
    }
    return reached;
}
