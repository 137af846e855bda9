/* Producer and consumer: the producer writes into the consumer's part of an array, and raises a
 * flag. The consumer lowers it when it has used the buffer. The loop has no barriers. */
#include "with_pagemesh.h"

#include <stdatomic.h>

#include "producer.h"

int main(int argc, char **argv) {
    join();
    size_t words = argument(argc, argv, 1), rounds = argument(argc, argv, 2);
    uint64_t *buffers = shared_array("buffers", ranks * words, sizeof *buffers), sum = 0;
    atomic_int *flags = shared_array("flags", ranks, sizeof *flags);
    uint64_t *buffer = buffers + consumer_rank() * words;
    atomic_int *is_full = flags + consumer_rank();
    memset(buffers + rank * words, 0, words * sizeof *buffers);

    double start = time_when_all_are_here();
    for (size_t round = 0; round < rounds; round++) {
        if (rank == producer_rank()) {
            while (atomic_load(is_full)) {}
            produce(buffer, words, round);
            atomic_store(is_full, 1);
        }
        if (rank == consumer_rank()) {
            while (!atomic_load(is_full)) {}
            sum += consume(buffer, words);
            atomic_store(is_full, 0);
        }
    }
    return finish(time_when_all_are_here() - start, sum);
}
