/* wavefront N ROUNDS: each round finds the best local alignment of two fresh sequences of N letters
 * (Smith-Waterman). A rank has a block of the table's rows, and fills it a strip of columns at a
 * time, once the rank above has filled that strip. Row 0 and column 0 of the table hold zeros. */

enum { STRIP = 250 };

KERNEL void fill(char *letters, size_t seed, size_t count) {
    for (size_t i = 0; i < count; i++) letters[i] = "ACGT"[hash(seed + i) % 4];
}

static inline int32_t higher(int32_t a, int32_t b) { return a > b ? a : b; }

/* Fills the columns from `left` + 1 to `right` of `rows` rows, and returns their best score. `down`
 * has the letters of these rows, and `across` those of all columns. */
KERNEL int32_t align(int32_t *own, size_t rows, size_t width, size_t left, size_t right,
                     const char *down, const char *across) {
    int32_t best = 0;
    for (size_t i = 0; i < rows; i++) {
        int32_t *row = own + i * width, *up = row - width, score = row[left];
        for (size_t j = left; j < right; j++) {
            int32_t diagonal = up[j] + 3 * (down[i] == across[j]) - 1;
            row[j + 1] = score = higher(higher(higher(diagonal, up[j + 1] - 2), 0), score - 2);
            best = higher(best, score);
        }
    }
    return best;
}
