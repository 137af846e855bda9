/* The start and the end of each pagemesh program, and calls that end it if they fail. */
#include "common.h"

#include <pagemesh.h>

static inline void check(int is_fine) {
    if (!is_fine) require(0, pm_error());
}

static inline void join(void) {
    check(pm_init() == 0);
    rank = pm_rank(), ranks = pm_size();
}

static inline void *shared_array(const char *name, size_t count, size_t element_bytes) {
    void *array = pm_array(name, count * element_bytes);
    check(array != NULL);
    return array;
}

static inline void barrier(void) { check(pm_barrier() == 0); }

static inline double sum_over_ranks(double value) {
    check(pm_all_reduce(&value, 1, PM_DOUBLE, PM_SUM) == 0);
    return value;
}

static inline double time_when_all_are_here(void) {
    barrier();
    return now();
}

/* `part` is this rank's share of the checksum. */
static inline int finish(double seconds, uint64_t part) {
    check(pm_all_reduce(&part, 1, PM_UINT64, PM_SUM) == 0);
    print_exact(seconds, part);
    return pm_finalize();
}

static inline int finish_rounded(double seconds, double part) {
    print_rounded(seconds, sum_over_ranks(part));
    return pm_finalize();
}
