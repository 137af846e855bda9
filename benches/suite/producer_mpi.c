/* Producer and consumer: one message a round. */
#include "with_mpi.h"

#include "producer.h"

int main(int argc, char **argv) {
    join();
    size_t words = argument(argc, argv, 1), rounds = argument(argc, argv, 2);
    uint64_t *buffer = private_array(words, sizeof *buffer), sum = 0;
    int producer = producer_rank(), consumer = consumer_rank();
    memset(buffer, 0, words * sizeof *buffer);

    double start = time_when_all_are_here();
    for (size_t round = 0; round < rounds; round++) {
        if (rank == producer) produce(buffer, words, round);
        else MPI_Recv(buffer, words, MPI_UINT64_T, producer, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
        if (rank == consumer) sum += consume(buffer, words);
        else MPI_Send(buffer, words, MPI_UINT64_T, consumer, 0, MPI_COMM_WORLD);
    }
    return finish(time_when_all_are_here() - start, sum);
}
