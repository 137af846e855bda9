/* transpose N STEPS: as in a 2-D FFT, each step works along the rows of an N x N matrix, and then
 * transposes it. */

enum { TILE = 32 };

KERNEL void fill(double *own, size_t first, size_t rows, size_t n) {
    for (size_t i = 0; i < rows * n; i++) own[i] = noise(first * n + i);
}

/* One stage of butterflies on each row. They are rotations, so the values stay bounded. */
KERNEL void rotate_rows(double *own, size_t rows, size_t n) {
    for (size_t i = 0; i < rows; i++) {
        double *low = own + i * n, *high = low + n / 2;
        for (size_t j = 0; j < n / 2; j++) {
            double a = low[j], b = high[j];
            low[j] = 0.8 * a + 0.6 * b, high[j] = 0.8 * b - 0.6 * a;
        }
    }
}

/* Fills `rows` x `columns` elements of `to` with the transpose of `from`, a tile at a time. */
KERNEL void transpose(double *restrict to, size_t to_stride, const double *from, size_t from_stride,
                      size_t rows, size_t columns) {
    for (size_t top = 0; top < rows; top += TILE)
        for (size_t left = 0; left < columns; left += TILE)
            for (size_t i = top; i < min(top + TILE, rows); i++)
                for (size_t j = left; j < min(left + TILE, columns); j++)
                    to[i * to_stride + j] = from[j * from_stride + i];
}
