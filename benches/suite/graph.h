/* A random directed graph of `n` vertices, in which each vertex has DEGREE edges coming in. */

enum { DEGREE = 8 };

static inline uint32_t source_of(size_t edge, size_t n) { return (hash(edge) >> 32) * n >> 32; }

/* Lists the sources of the edges into `count` vertices, from vertex `first` on. */
KERNEL void fill_sources(uint32_t *sources, size_t first, size_t count, size_t n) {
    for (size_t i = 0; i < count * DEGREE; i++) sources[i] = source_of(first * DEGREE + i, n);
}
