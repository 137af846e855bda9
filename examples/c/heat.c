/* Heat spreads over a square whose top edge is hot. The job survives crashes and lost nodes.
 *
 *   cc -O2 -fopenmp heat.c $(pkg-config --cflags --libs pagemesh) -o heat
 *   pagemesh run -n 4 --dir store --checkpoint-interval 60 -- ./heat 1024 500
 *   pagemesh drill -- ./heat 1024 500
 */
#include <pagemesh.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static void require(int is_fine) {
    if (is_fine) return;
    fprintf(stderr, "%s\n", pm_error());
    exit(1);
}

int main(int argc, char **argv) {
    long size = argc == 3 ? atol(argv[1]) : 0, sweeps = argc == 3 ? atol(argv[2]) : 0, sweep = 0;
    if (size < 3 || size > 1000000 || sweeps < 0) {
        fprintf(stderr, "usage: heat SIZE SWEEPS, with a size from 3 to 1000000\n");
        return 2;
    }
    size_t n = (size_t)size, bytes = n * n * sizeof(double), first, end;
    require(pm_init() == 0 && pm_block(n, &first, &end) == 0);

    /* After a rollback, these come back as the checkpoint has them. */
    double *grids[2];
    require((grids[0] = pm_array("even", bytes)) && (grids[1] = pm_array("odd", bytes)));
    double *result = pm_create("temperatures", bytes);
    require(result && pm_restored(&sweep, sizeof sweep) >= 0);
    if (sweep == 0 && pm_rank() == 0)
        for (size_t j = 0; j < n; j++) grids[0][j] = grids[1][j] = 1;

    size_t top = first > 0 ? first : 1, bottom = end < n ? end : n - 1;
    for (; sweep < sweeps; sweep++) {
        require(pm_safe_point(&sweep, sizeof sweep) >= 0); /* also the sweep's barrier */
        const double *old = grids[sweep % 2];
        double *next = grids[1 - sweep % 2];
#ifdef _OPENMP
#pragma omp parallel for
#endif
        for (size_t i = top; i < bottom; i++)
            for (size_t at = i * n + 1; at < (i + 1) * n - 1; at++)
                next[at] = (old[at - n] + old[at + n] + old[at - 1] + old[at + 1]) / 4;
    }

    double heat = 0;
    memcpy(result + first * n, grids[sweeps % 2] + first * n, (end - first) * n * sizeof(double));
    for (size_t at = first * n; at < end * n; at++) heat += result[at];
    require(pm_all_reduce(&heat, 1, PM_DOUBLE, PM_SUM) == 0);
    if (pm_rank() == 0) printf("total heat %.6f\n", heat);
    require(pm_finalize() == 0);
    return 0;
}
