/* Radix sort: each pass sorts a rank's keys by digit, and sends them on in one all-to-all. The keys
 * that one rank has with one digit are a run, which stays together in the whole array. */
#include "with_mpi.h"

#include "radix.h"

/* How many of a run's keys, which go to `place` and on, fall in the block of `owner`. */
static size_t overlap(size_t place, size_t length, size_t n, int owner) {
    size_t low = max(place, block_start(n, owner));
    return max(low, min(place + length, block_start(n, owner + 1))) - low;
}

/* Sends the keys of `out`, which are in the order of their digits, and fills `keys` with the runs
 * that belong to this rank. Keys that stay here bypass the all-to-all. */
static void exchange(uint32_t *keys, uint32_t *out, uint32_t *in, const uint32_t *histograms,
                     size_t n) {
    int sent[ranks], received[ranks], sent_starts[ranks], received_starts[ranks];
    memset(sent, 0, sizeof sent), memset(received, 0, sizeof received);
    size_t place = 0;
    for (int digit = 0; digit < DIGITS; digit++)
        for (int source = 0; source < ranks; source++) {
            size_t length = histograms[source * DIGITS + digit];
            received[source] += overlap(place, length, n, rank);
            if (source == rank)
                for (int peer = 0; peer < ranks; peer++)
                    sent[peer] += overlap(place, length, n, peer);
            place += length;
        }
    const uint32_t *next[ranks];
    for (int peer = 0; peer < ranks; peer++) {
        sent_starts[peer] = peer ? sent_starts[peer - 1] + sent[peer - 1] : 0;
        received_starts[peer] = peer ? received_starts[peer - 1] + received[peer - 1] : 0;
        next[peer] = peer == rank ? out + sent_starts[peer] : in + received_starts[peer];
    }
    sent[rank] = received[rank] = 0;
    MPI_Alltoallv(out, sent, sent_starts, MPI_UINT32_T, in, received, received_starts, MPI_UINT32_T,
                  MPI_COMM_WORLD);

    place = 0;
    for (int digit = 0; digit < DIGITS; digit++)
        for (int source = 0; source < ranks; source++) {
            size_t length = histograms[source * DIGITS + digit];
            size_t own = overlap(place, length, n, rank);
            memcpy(keys, next[source], own * sizeof *keys);
            keys += own, next[source] += own, place += length;
        }
}

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), rounds = argument(argc, argv, 2);
    size_t first = block_start(n, rank), count = block_length(n, rank);
    uint32_t *keys = private_array(count, sizeof *keys);
    uint32_t *out = private_array(count, sizeof *out), *in = private_array(count, sizeof *in);
    uint32_t *histograms = private_array(ranks * DIGITS, sizeof *histograms);
    uint64_t samples = 0;

    double start = time_when_all_are_here();
    for (size_t round = 0; round < rounds; round++) {
        fill(keys, round * n + first, count);
        for (int shift = 0; shift < 32; shift += DIGIT_BITS) {
            uint32_t histogram[DIGITS];
            count_digits(histogram, keys, count, shift);
            MPI_Allgather(histogram, DIGITS, MPI_UINT32_T, histograms, DIGITS, MPI_UINT32_T,
                          MPI_COMM_WORLD);

            size_t places[DIGITS] = {0};
            for (int digit = 1; digit < DIGITS; digit++)
                places[digit] = places[digit - 1] + histogram[digit - 1];
            scatter(out, places, keys, count, shift);
            exchange(keys, out, in, histograms, n);
        }
        samples += sample(keys, first, count);
    }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, samples + checksum(keys, first, count, sizeof *keys));
}
