/* Red-black relaxation: blocks of rows, and an exchange of halos before each colour. */
#include "with_mpi.h"

#include "redblack.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), steps = argument(argc, argv, 2), width = n + 2;
    require(n >= (size_t)ranks, "each rank needs a row");
    size_t first = block_start(n, rank), rows = block_length(n, rank);
    double *own = (double *)private_array((rows + 2) * width, sizeof *own) + width;
    fill(own, first + 1, rows, width);

    double start = time_when_all_are_here();
    for (size_t step = 0; step < steps; step++)
        for (int colour = 0; colour < 2; colour++) {
            exchange_halos(own, rows, width);
            relax(own, first + 1, rows, width, colour);
        }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, checksum(own, first * width, rows * width, sizeof *own));
}
