/* Multigrid: an exchange of halos after each sweep. Every rank solves the coarsest level for
 * itself. The arrays have global indices, but a rank touches only its rows and their halos. */
#include "with_mpi.h"

#include "multigrid.h"

static void exchange(const level *l, double *array) {
    exchange_halos(array + l->first * l->side, l->end - l->first, l->side);
}

static void smooth_twice(const level *l) {
    smooth(l, l->scratch, l->u);
    exchange(l, l->scratch);
    smooth(l, l->u, l->scratch);
    exchange(l, l->u);
}

static void gather_coarsest(const level *l, size_t n) {
    int lengths[ranks], starts[ranks];
    for (int owner = 0; owner < ranks; owner++) {
        starts[owner] = first_row(n, COARSEST_CELLS, owner) * l->side;
        lengths[owner] = first_row(n, COARSEST_CELLS, owner + 1) * l->side - starts[owner];
    }
    MPI_Allgatherv(MPI_IN_PLACE, 0, MPI_DOUBLE, l->f, lengths, starts, MPI_DOUBLE, MPI_COMM_WORLD);
}

static void v_cycle(const level *l, int count, size_t n) {
    if (count == 1) {
        gather_coarsest(l, n);
        memset(l->u, 0, l->side * l->side * sizeof(double));
        solve_coarsest(l);
        return;
    }
    const level *coarse = l + 1;
    smooth_twice(l);
    find_residual(l);
    exchange(l, l->scratch);
    restrict_residual(l, coarse);
    /* The guess is zero everywhere, so its halos need no messages. */
    memset(coarse->u + (coarse->first - 1) * coarse->side, 0, coarse->side * sizeof(double));
    memset(coarse->u + coarse->end * coarse->side, 0, coarse->side * sizeof(double));
    v_cycle(coarse, count - 1, n);
    correct(l, coarse);
    exchange(l, l->u);
    smooth_twice(l);
}

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), cycles = argument(argc, argv, 2);
    level levels[MAX_LEVELS];
    int count = plan_levels(levels, n);
    for (level *l = levels; l < levels + count; l++) {
        l->u = private_array(l->side * l->side, sizeof(double));
        l->f = private_array(l->side * l->side, sizeof(double));
        l->scratch = private_array(l->side * l->side, sizeof(double));
    }
    fill(levels);

    double start = time_when_all_are_here();
    for (size_t cycle = 0; cycle < cycles; cycle++) v_cycle(levels, count, n);
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, checksum_of(levels));
}
