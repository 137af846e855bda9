/* The start and the end of each MPI program, and the exchanges that several of them make. */
#include "common.h"

#include <mpi.h>

/* The ranks that have the blocks before and after this rank's, or MPI_PROC_NULL. */
static int above, below;

static inline void join(void) {
    MPI_Init(NULL, NULL);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    MPI_Comm_size(MPI_COMM_WORLD, &ranks);
    above = rank > 0 ? rank - 1 : MPI_PROC_NULL;
    below = rank < ranks - 1 ? rank + 1 : MPI_PROC_NULL;
}

static inline double sum_over_ranks(double value) {
    MPI_Allreduce(MPI_IN_PLACE, &value, 1, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
    return value;
}

/* Fills the row before and the row after this rank's `rows` rows, which start at `own`. */
static inline void exchange_halos(double *own, size_t rows, size_t width) {
    MPI_Request requests[4];
    MPI_Irecv(own - width, width, MPI_DOUBLE, above, 0, MPI_COMM_WORLD, &requests[0]);
    MPI_Irecv(own + rows * width, width, MPI_DOUBLE, below, 0, MPI_COMM_WORLD, &requests[1]);
    MPI_Isend(own, width, MPI_DOUBLE, above, 0, MPI_COMM_WORLD, &requests[2]);
    MPI_Isend(own + (rows - 1) * width, width, MPI_DOUBLE, below, 0, MPI_COMM_WORLD, &requests[3]);
    MPI_Waitall(4, requests, MPI_STATUSES_IGNORE);
}

/* Gives every rank the others' blocks of an array of `count` elements. */
static inline void gather_blocks(void *array, size_t count, size_t element_bytes) {
    int lengths[ranks], starts[ranks];
    for (int owner = 0; owner < ranks; owner++) {
        lengths[owner] = block_length(count, owner) * element_bytes;
        starts[owner] = block_start(count, owner) * element_bytes;
    }
    MPI_Allgatherv(MPI_IN_PLACE, 0, MPI_BYTE, array, lengths, starts, MPI_BYTE, MPI_COMM_WORLD);
}

static inline double time_when_all_are_here(void) {
    MPI_Barrier(MPI_COMM_WORLD);
    return now();
}

/* `part` is this rank's share of the checksum. */
static inline int finish(double seconds, uint64_t part) {
    MPI_Allreduce(MPI_IN_PLACE, &part, 1, MPI_UINT64_T, MPI_SUM, MPI_COMM_WORLD);
    print_exact(seconds, part);
    return MPI_Finalize();
}

static inline int finish_rounded(double seconds, double part) {
    print_rounded(seconds, sum_over_ranks(part));
    return MPI_Finalize();
}
