/* Wavefront: a rank spins on a flag that counts the strips that the rank above has filled. */
#include "with_pagemesh.h"

#include <stdatomic.h>

#include "wavefront.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), rounds = argument(argc, argv, 2), width = n + 1, first, end;
    require(n >= (size_t)ranks, "each rank needs a row");
    check(pm_block(n, &first, &end) == 0);
    size_t rows = end - first, strips = 0;
    int32_t *table = shared_array("table", width * width, sizeof *table);
    atomic_size_t *filled = shared_array("filled", ranks, sizeof *filled);
    char *down = private_array(rows, 1), *across = private_array(n, 1);
    int32_t *own = table + (first + 1) * width;
    memset(own, 0, rows * width * sizeof *own);
    uint64_t scores = 0;

    double start = time_when_all_are_here();
    for (size_t round = 0; round < rounds; round++) {
        fill(down, 2 * round * n + first, rows), fill(across, (2 * round + 1) * n, n);
        int32_t best = 0;
        for (size_t left = 0; left < n; left += STRIP) {
            strips++;
            while (rank > 0 && atomic_load(&filled[rank - 1]) < strips) {}
            best = higher(best, align(own, rows, width, left, min(left + STRIP, n), down, across));
            atomic_store(&filled[rank], strips);
        }
        check(pm_all_reduce(&best, 1, PM_INT32, PM_MAX) == 0);
        if (rank == 0) scores += best;
    }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, scores + checksum(own, first * width, rows * width, sizeof *own));
}
