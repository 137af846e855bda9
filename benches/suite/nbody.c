/* N-body: every rank reads all the positions, and then moves its own bodies in place. */
#include "with_pagemesh.h"

#include "nbody.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), steps = argument(argc, argv, 2), first, end;
    check(pm_block(n, &first, &end) == 0);
    vector *positions = shared_array("positions", n, sizeof *positions);
    vector *velocities = shared_array("velocities", n, sizeof *velocities);
    fill(positions, first, end);

    double start = time_when_all_are_here();
    for (size_t step = 0; step < steps; step++) {
        accelerate(velocities, positions, first, end, n);
        barrier();
        move(positions, velocities, first, end);
        barrier();
    }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds,
                  checksum(positions + first, 3 * first, 3 * (end - first), sizeof(double)));
}
