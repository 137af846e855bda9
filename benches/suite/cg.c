/* Conjugate gradients: a rank reads its neighbours' planes of the direction where they lie. */
#include "with_pagemesh.h"

#include "cg.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), steps = argument(argc, argv, 2), first, end;
    check(pm_block(n, &first, &end) == 0);
    size_t side = n + 2, plane = side * side, points = side * plane;
    size_t own = (first + 1) * plane, count = (end - first) * plane;
    double *x = shared_array("x", points, sizeof *x), *r = shared_array("r", points, sizeof *r);
    double *p = shared_array("p", points, sizeof *p), *q = shared_array("q", points, sizeof *q);
    fill(r + own, p + own, first + 1, end - first, side);
    double rr = sum_over_ranks(dot(r + own, r + own, count));

    double start = time_when_all_are_here();
    for (size_t step = 0; step < steps; step++) {
        apply(q + own, p + own, end - first, side);
        double alpha = rr / sum_over_ranks(dot(p + own, q + own, count)), old_rr = rr;
        add_multiple(x + own, alpha, p + own, count);
        add_multiple(r + own, -alpha, q + own, count);
        rr = sum_over_ranks(dot(r + own, r + own, count));
        turn_direction(p + own, rr / old_rr, r + own, count);
        barrier();
    }
    double seconds = time_when_all_are_here() - start;
    return finish_rounded(seconds, dot(x + own, x + own, count));
}
