/* lu N BLOCK: the LU factorisation of an N x N matrix, in place. Its diagonal dominates, so it
 * needs no pivoting. Blocks of BLOCK rows are dealt to the ranks in turn. */

KERNEL void fill_row(double *row, size_t i, size_t n) {
    for (size_t j = 0; j < n; j++) row[j] = noise(i * n + j) + (i == j ? n : 0);
}

/* Eliminates the first `count` of a row's `width` elements, with as many rows of `pivots`, and
 * leaves the multipliers in their place. */
KERNEL void eliminate(double *restrict row, const double *pivots, size_t stride, size_t count,
                      size_t width) {
    for (size_t k = 0; k < count; k++) {
        row[k] /= pivots[k * stride + k];
        for (size_t j = k + 1; j < count; j++) row[j] -= row[k] * pivots[k * stride + j];
    }
    /* Taking four pivots at a time saves three of every four loads and stores of the row. */
    size_t k = 0;
    for (; k + 4 <= count; k += 4) {
        const double *p = pivots + k * stride;
        double a = row[k], b = row[k + 1], c = row[k + 2], d = row[k + 3];
        for (size_t j = count; j < width; j++)
            row[j] -= a * p[j] + b * p[stride + j] + c * p[2 * stride + j] + d * p[3 * stride + j];
    }
    for (; k < count; k++)
        for (size_t j = count; j < width; j++) row[j] -= row[k] * pivots[k * stride + j];
}

/* Factorises a block of `count` rows, given from the diagonal on. */
static inline void factorise(double *pivots, size_t stride, size_t count, size_t width) {
    for (size_t i = 1; i < count; i++) eliminate(pivots + i * stride, pivots, stride, i, width);
}

static inline int owner_of(size_t row, size_t block) { return row / block % ranks; }
