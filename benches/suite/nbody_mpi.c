/* N-body: an all-gather of the positions in each step. */
#include "with_mpi.h"

#include "nbody.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), steps = argument(argc, argv, 2);
    size_t first = block_start(n, rank), end = block_start(n, rank + 1);
    vector *positions = private_array(n, sizeof *positions);
    vector *velocities = private_array(n, sizeof *velocities);
    fill(positions, first, end);

    double start = time_when_all_are_here();
    for (size_t step = 0; step < steps; step++) {
        gather_blocks(positions, n, sizeof *positions);
        accelerate(velocities, positions, first, end, n);
        move(positions, velocities, first, end);
    }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds,
                  checksum(positions + first, 3 * first, 3 * (end - first), sizeof(double)));
}
