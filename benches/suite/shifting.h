/* shifting N STEPS: in each step, a rank copies a window of another rank's block of a field of N
 * numbers, and then mixes it into its own block. Every few steps the window jumps elsewhere, so
 * what was learnt about it goes stale. */

enum { STEPS_IN_ONE_PLACE = 5, WINDOWS_IN_A_BLOCK = 8 };

static inline size_t window_length(size_t n) {
    require(n / ranks >= WINDOWS_IN_A_BLOCK, "the size is too small for so many ranks");
    return n / ranks / WINDOWS_IN_A_BLOCK;
}

/* How many ranks further on, in a ring, the window lies. */
static inline int window_distance(size_t step) {
    return ranks == 1 ? 0 : 1 + hash(2 * (step / STEPS_IN_ONE_PLACE)) % (ranks - 1);
}

/* Where the window starts in its block. */
static inline size_t window_offset(size_t step, size_t n) {
    return hash(2 * (step / STEPS_IN_ONE_PLACE) + 1) % (n / ranks - window_length(n));
}

KERNEL void fill(double *own, size_t first, size_t count) {
    for (size_t i = 0; i < count; i++) own[i] = noise(first + i);
}

KERNEL void mix(double *restrict own, size_t count, const double *window, size_t length) {
    for (size_t at = 0; at < count; at += length)
        for (size_t i = 0; i < min(length, count - at); i++)
            own[at + i] = 0.99 * own[at + i] + 0.01 * window[i];
}
