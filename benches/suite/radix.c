/* Radix sort: each rank writes its keys straight to their places in a second array. */
#include "with_pagemesh.h"

#include "radix.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), rounds = argument(argc, argv, 2), first, end;
    check(pm_block(n, &first, &end) == 0);
    size_t count = end - first;
    uint32_t *keys = shared_array("keys", n, sizeof *keys);
    uint32_t *sorted = shared_array("sorted", n, sizeof *sorted);
    uint32_t *histograms = shared_array("histograms", ranks * DIGITS, sizeof *histograms);
    uint64_t samples = 0;

    double start = time_when_all_are_here();
    for (size_t round = 0; round < rounds; round++) {
        fill(keys + first, round * n + first, count);
        for (int shift = 0; shift < 32; shift += DIGIT_BITS) {
            uint32_t histogram[DIGITS];
            count_digits(histogram, keys + first, count, shift);
            memcpy(histograms + rank * DIGITS, histogram, sizeof histogram);
            barrier();

            size_t places[DIGITS], place = 0;
            for (int digit = 0; digit < DIGITS; digit++)
                for (int other = 0; other < ranks; other++) {
                    if (other == rank) places[digit] = place;
                    place += histograms[other * DIGITS + digit];
                }
            scatter(sorted, places, keys + first, count, shift);
            barrier();
            uint32_t *swapped = keys;
            keys = sorted, sorted = swapped;
        }
        samples += sample(keys + first, first, count);
    }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, samples + checksum(keys + first, first, count, sizeof *keys));
}
