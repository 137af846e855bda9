/* cg N STEPS: conjugate gradients for Poisson's equation on N^3 points, with a 7-point stencil.
 * The grid has a boundary of zeros, so its side is N + 2. Each kernel works on a rank's planes. */

/* Sets the first residual and direction, for planes that start at plane `first` of the grid. */
KERNEL void fill(double *r, double *p, size_t first, size_t planes, size_t side) {
    for (size_t i = 0; i < planes * side * side; i++) {
        size_t y = i / side % side, x = i % side;
        int is_inside = x > 0 && x < side - 1 && y > 0 && y < side - 1;
        r[i] = p[i] = is_inside ? noise(first * side * side + i) : 0;
    }
}

/* Four partial sums let the additions overlap. */
KERNEL double dot(const double *a, const double *b, size_t count) {
    double sums[4] = {0};
    size_t i = 0;
    for (; i + 4 <= count; i += 4)
        for (int lane = 0; lane < 4; lane++) sums[lane] += a[i + lane] * b[i + lane];
    for (; i < count; i++) sums[0] += a[i] * b[i];
    return sums[0] + sums[1] + sums[2] + sums[3];
}

/* q = A p. It also reads the plane before p and the plane after its last. */
KERNEL void apply(double *restrict q, const double *p, long planes, long side) {
    long plane = side * side;
    for (long z = 0; z < planes; z++)
        for (long row = z * plane + side; row < (z + 1) * plane - side; row += side)
            for (long i = row + 1; i < row + side - 1; i++)
                q[i] = 6 * p[i] - p[i - 1] - p[i + 1] - p[i - side] - p[i + side] - p[i - plane] -
                       p[i + plane];
}

KERNEL void add_multiple(double *restrict y, double factor, const double *x, size_t count) {
    for (size_t i = 0; i < count; i++) y[i] += factor * x[i];
}

KERNEL void turn_direction(double *restrict p, double beta, const double *r, size_t count) {
    for (size_t i = 0; i < count; i++) p[i] = r[i] + beta * p[i];
}
