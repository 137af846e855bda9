/* radix N ROUNDS: each round sorts N fresh keys of 32 bits, a byte at a time from the lowest. */

enum { DIGIT_BITS = 8, DIGITS = 1 << DIGIT_BITS };

KERNEL void fill(uint32_t *keys, size_t seed, size_t count) {
    for (size_t i = 0; i < count; i++) keys[i] = hash(seed + i);
}

KERNEL void count_digits(uint32_t *histogram, const uint32_t *keys, size_t count, int shift) {
    memset(histogram, 0, DIGITS * sizeof *histogram);
    for (size_t i = 0; i < count; i++) histogram[(keys[i] >> shift) % DIGITS]++;
}

/* `places` says where the next key with each digit goes. */
KERNEL void scatter(uint32_t *to, size_t *places, const uint32_t *keys, size_t count, int shift) {
    for (size_t i = 0; i < count; i++) to[places[(keys[i] >> shift) % DIGITS]++] = keys[i];
}

/* A sample of a rank's sorted keys, so that every round counts in the checksum at little cost. */
static inline uint64_t sample(const uint32_t *keys, size_t first, size_t count) {
    return checksum(keys, first, min(count, 1000), sizeof *keys);
}
