/* After a checkpoint, rank 1 leaves its node no descriptor to spare, and then makes it need one.
 * It does so once for each argument, which names a folder that it makes to remember that. */
#define _GNU_SOURCE
#include "check.h"

#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

int main(int argc, char **argv) {
    CHECK(pm_init() == 0);
    int *values = pm_array("values", 3 * sizeof *values), state = 1;
    int is_restored = pm_restored(&state, sizeof state) > 0;
    if (!is_restored) {
        values[pm_rank()] = pm_rank() + 1;
        CHECK(pm_checkpoint(PM_MEMORY, &state, sizeof state) == 0);
    }
    CHECK(pm_barrier() == 0);
    for (int i = 1; pm_rank() == 1 && i < argc; i++) {
        if (mkdir(argv[i], 0700) != 0) continue;
        CHECK(prlimit(getppid(), RLIMIT_NOFILE, &(struct rlimit){3, 3}, NULL) == 0);
        fork();
        for (;;) pause();
    }
    CHECK(pm_barrier() == 0);
    CHECK(values[0] == 1 && values[1] == 2 && values[2] == 3);
}
