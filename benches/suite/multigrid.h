/* multigrid N CYCLES: V-cycles for Poisson's equation on a square of N x N cells, where N is a
 * power of two. Each level has half the cells a side of the one before, and a boundary of zeros. */

enum { COARSEST_CELLS = 32, COARSEST_SWEEPS = 10, MAX_LEVELS = 16 };

typedef struct {
    size_t side;       /* points in a row, with the boundary */
    size_t first, end; /* this rank's rows */
    double *u, *f; /* the solution, and the right-hand side times the square of a cell's width */
    double *scratch;
} level;

/* The first row of `owner` on a level of `cells`. A coarse row goes to the rank that has the fine
 * row in the same place, so that moving between levels needs only a halo. */
static inline size_t first_row(size_t n, size_t cells, int owner) {
    return block_start(n - 1, owner) / (n / cells) + 1;
}

/* Describes the levels, without their arrays, and returns their number. */
static inline int plan_levels(level *levels, size_t n) {
    require(n > COARSEST_CELLS && n < COARSEST_CELLS << MAX_LEVELS && (n & (n - 1)) == 0,
            "the size must be a power of two, from 64 to 1048576");
    require(ranks <= COARSEST_CELLS / 2, "there are too many ranks for the coarsest level");
    int count = 0;
    for (size_t cells = n; cells >= COARSEST_CELLS; cells /= 2)
        levels[count++] = (level){.side = cells + 1,
                                  .first = first_row(n, cells, rank),
                                  .end = first_row(n, cells, rank + 1)};
    return count;
}

KERNEL void fill(const level *l) {
    for (size_t i = l->first * l->side; i < l->end * l->side; i++) l->f[i] = noise(i) - 0.5;
}

/* One sweep of damped Jacobi. */
KERNEL void smooth(const level *l, double *restrict to, const double *u) {
    size_t side = l->side;
    for (size_t row = l->first * side; row < l->end * side; row += side)
        for (size_t i = row + 1; i < row + side - 1; i++)
            to[i] = 0.2 * (u[i] + u[i - 1] + u[i + 1] + u[i - side] + u[i + side] + l->f[i]);
}

/* Leaves the residual in the level's scratch array. */
KERNEL void find_residual(const level *l) {
    size_t side = l->side;
    const double *u = l->u;
    for (size_t row = l->first * side; row < l->end * side; row += side)
        for (size_t i = row + 1; i < row + side - 1; i++)
            l->scratch[i] = l->f[i] - 4 * u[i] + u[i - 1] + u[i + 1] + u[i - side] + u[i + side];
}

/* Makes the residual the next level's right-hand side, by full weighting, with a guess of zero. */
KERNEL void restrict_residual(const level *fine, const level *coarse) {
    for (size_t i = coarse->first; i < coarse->end; i++) {
        const double *row = fine->scratch + 2 * i * fine->side;
        const double *up = row - fine->side, *down = row + fine->side;
        for (size_t j = 2; j < fine->side - 1; j += 2) {
            double edges = row[j - 1] + row[j + 1] + up[j] + down[j];
            double corners = up[j - 1] + up[j + 1] + down[j - 1] + down[j + 1];
            coarse->f[i * coarse->side + j / 2] = row[j] + edges / 2 + corners / 4;
        }
        memset(coarse->u + i * coarse->side, 0, coarse->side * sizeof(double));
    }
}

/* Adds the next level's solution, interpolated. */
KERNEL void correct(const level *fine, const level *coarse) {
    for (size_t i = fine->first; i < fine->end; i++) {
        const double *up = coarse->u + i / 2 * coarse->side;
        const double *down = coarse->u + (i + 1) / 2 * coarse->side;
        double *row = fine->u + i * fine->side;
        for (size_t j = 1; j < coarse->side; j++) {
            row[2 * j - 1] += (up[j - 1] + down[j - 1] + up[j] + down[j]) / 4;
            row[2 * j] += (up[j] + down[j]) / 2;
        }
    }
}

/* Over-relaxes the whole of the coarsest level, which is too small to share out. */
KERNEL void solve_coarsest(const level *l) {
    size_t side = l->side;
    double *u = l->u;
    for (int sweep = 0; sweep < COARSEST_SWEEPS; sweep++)
        for (size_t row = side; row < (side - 1) * side; row += side)
            for (size_t i = row + 1; i < row + side - 1; i++)
                u[i] =
                    0.45 * (l->f[i] + u[i + 1] + u[i - side] + u[i + side] + u[i - 1]) - 0.8 * u[i];
}

static inline uint64_t checksum_of(const level *l) {
    size_t first = l->first * l->side;
    return checksum(l->u + first, first, l->end * l->side - first, sizeof(double));
}
