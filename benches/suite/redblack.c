/* Red-black relaxation: one grid, and a barrier after each colour. Rows end in the middle of a
 * page, so neighbouring ranks write one page at the same time. */
#include "with_pagemesh.h"

#include "redblack.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), steps = argument(argc, argv, 2), width = n + 2, first, end;
    check(pm_block(n, &first, &end) == 0);
    double *grid = shared_array("grid", width * width, sizeof *grid);
    double *own = grid + (first + 1) * width;
    fill(own, first + 1, end - first, width);

    double start = time_when_all_are_here();
    for (size_t step = 0; step < steps; step++)
        for (int colour = 0; colour < 2; colour++) {
            relax(own, first + 1, end - first, width, colour);
            barrier();
        }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, checksum(own, first * width, (end - first) * width, sizeof *own));
}
