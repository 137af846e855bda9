/* What all the suite's C programs share.
 *
 * NAME.c is written as for plain shared memory, with no hints and no padding. NAME_mpi.c does the
 * same work with messages. NAME.h has their inputs and arithmetic, so that their results agree.
 */
#define _POSIX_C_SOURCE 200809L
#include <inttypes.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

/* A kernel is not inlined, so that it has the same machine code in both programs of a pair. */
#define KERNEL static __attribute__((noinline))

static int rank, ranks;

static inline void require(int is_so, const char *message) {
    if (is_so) return;
    fprintf(stderr, "%s\n", message);
    exit(1);
}

/* Reads a positive number from the command line. */
static inline size_t argument(int argc, char **argv, int index) {
    require(index < argc && atol(argv[index]) > 0, "an argument is missing or not positive");
    return atol(argv[index]);
}

static inline void *private_array(size_t count, size_t element_bytes) {
    void *array = calloc(count + 1, element_bytes); /* calloc may return NULL for no elements */
    require(array != NULL, "out of memory");
    return array;
}

static inline size_t min(size_t a, size_t b) { return a < b ? a : b; }
static inline size_t max(size_t a, size_t b) { return a > b ? a : b; }

/* Where the block of `owner` starts, among `count` items that are cut as pm_block cuts them. */
static inline size_t block_start(size_t count, int owner) {
    return owner * (count / ranks) + min(owner, count % ranks);
}

static inline size_t block_length(size_t count, int owner) {
    return block_start(count, owner + 1) - block_start(count, owner);
}

/* SplitMix64. Inputs are a function of their index, so any rank can make any part of them. */
static inline uint64_t hash(uint64_t index) {
    uint64_t bits = (index + 1) * 0x9e3779b97f4a7c15;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return bits ^ bits >> 31;
}

/* A number from 0 up to 1. */
static inline double noise(uint64_t index) { return (hash(index) >> 11) * 0x1p-53; }

/* The checksum of `count` elements of up to 8 bytes, which start at index `first` of a whole array.
 * It depends on each element's bits and index, and the checksums of parts add up to the whole's. */
static inline uint64_t checksum(const void *elements, size_t first, size_t count, size_t bytes) {
    uint64_t sum = 0;
    for (size_t i = 0; i < count; i++) {
        uint64_t bits = 0;
        memcpy(&bits, (const char *)elements + i * bytes, bytes);
        sum += hash(bits ^ hash(first + i));
    }
    return sum;
}

static inline double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

/* A checksum that is printed as a string must match exactly. */
static inline void print_exact(double seconds, uint64_t sum) {
    if (rank == 0) printf("{\"seconds\": %.9f, \"checksum\": \"%016" PRIx64 "\"}\n", seconds, sum);
}

/* A checksum that is printed as a number may differ by rounding, as sums vary in order. */
static inline void print_rounded(double seconds, double sum) {
    if (rank == 0) printf("{\"seconds\": %.9f, \"checksum\": %.17e}\n", seconds, sum);
}
