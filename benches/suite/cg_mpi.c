/* Conjugate gradients: blocks of planes, with an exchange of halos and two reductions a step. */
#include "with_mpi.h"

#include "cg.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), steps = argument(argc, argv, 2);
    require(n >= (size_t)ranks, "each rank needs a plane");
    size_t side = n + 2, plane = side * side, planes = block_length(n, rank);
    size_t count = planes * plane;
    double *x = private_array(count, sizeof *x), *r = private_array(count, sizeof *r);
    double *q = private_array(count, sizeof *q);
    double *p = (double *)private_array(count + 2 * plane, sizeof *p) + plane;
    fill(r, p, block_start(n, rank) + 1, planes, side);
    double rr = sum_over_ranks(dot(r, r, count));

    double start = time_when_all_are_here();
    for (size_t step = 0; step < steps; step++) {
        exchange_halos(p, planes, plane);
        apply(q, p, planes, side);
        double alpha = rr / sum_over_ranks(dot(p, q, count)), old_rr = rr;
        add_multiple(x, alpha, p, count);
        add_multiple(r, -alpha, q, count);
        rr = sum_over_ranks(dot(r, r, count));
        turn_direction(p, rr / old_rr, r, count);
    }
    double seconds = time_when_all_are_here() - start;
    return finish_rounded(seconds, dot(x, x, count));
}
