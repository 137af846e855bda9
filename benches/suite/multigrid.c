/* Multigrid: three arrays a level, and a barrier after each sweep. Rank 0 solves the coarsest. */
#include "with_pagemesh.h"

#include "multigrid.h"

static double *grid(const char *kind, size_t side) {
    char name[40];
    snprintf(name, sizeof name, "%s-%zu", kind, side);
    return shared_array(name, side * side, sizeof(double));
}

static void smooth_twice(const level *l) {
    smooth(l, l->scratch, l->u);
    barrier();
    smooth(l, l->u, l->scratch);
    barrier();
}

static void v_cycle(const level *l, int count) {
    if (count == 1) {
        if (rank == 0) solve_coarsest(l);
        barrier();
        return;
    }
    smooth_twice(l);
    find_residual(l);
    barrier();
    restrict_residual(l, l + 1);
    barrier();
    v_cycle(l + 1, count - 1);
    correct(l, l + 1);
    barrier();
    smooth_twice(l);
}

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), cycles = argument(argc, argv, 2);
    level levels[MAX_LEVELS];
    int count = plan_levels(levels, n);
    for (level *l = levels; l < levels + count; l++) {
        l->u = grid("u", l->side);
        l->f = grid("f", l->side);
        l->scratch = grid("scratch", l->side);
    }
    fill(levels);

    double start = time_when_all_are_here();
    for (size_t cycle = 0; cycle < cycles; cycle++) v_cycle(levels, count);
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, checksum_of(levels));
}
