/* redblack N STEPS: red-black over-relaxation, in place, of N x N points in a boundary of zeros.
 * The kernels work on `rows` rows of `width`, which start at row `first` of the grid. */

KERNEL void fill(double *own, size_t first, size_t rows, size_t width) {
    for (size_t i = 0; i < rows; i++)
        for (size_t j = 1; j < width - 1; j++) own[i * width + j] = noise((first + i) * width + j);
}

KERNEL void relax(double *own, size_t first, size_t rows, size_t width, int colour) {
    for (size_t i = 0; i < rows; i++) {
        double *row = own + i * width, *up = row - width, *down = row + width;
        for (size_t j = 1 + (first + i + colour) % 2; j < width - 1; j += 2)
            row[j] = 0.375 * (up[j] + down[j] + row[j - 1] + row[j + 1]) - 0.5 * row[j];
    }
}
