/* producer WORDS ROUNDS: in each round, each even rank makes a buffer of WORDS words of 8 bytes,
 * and the next rank uses it. A last rank that has no partner takes both roles. */

static inline int producer_rank(void) { return rank - rank % 2; }
static inline int consumer_rank(void) { return min(producer_rank() + 1, ranks - 1); }

KERNEL void produce(uint64_t *buffer, size_t words, size_t round) {
    uint64_t seed = hash(round * ranks + rank);
    for (size_t i = 0; i < words; i++) buffer[i] = hash(seed + i);
}

KERNEL uint64_t consume(const uint64_t *buffer, size_t words) {
    uint64_t sum = 0;
    for (size_t i = 0; i < words; i++) sum += buffer[i] ^ i;
    return sum;
}
