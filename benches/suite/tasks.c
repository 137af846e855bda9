/* Tasks: a rank takes the next one from an atomic counter, and stores its result in an array. */
#include "with_pagemesh.h"

#include <stdatomic.h>

#include "tasks.h"

int main(int argc, char **argv) {
    join();
    size_t points = argument(argc, argv, 1), tasks = argument(argc, argv, 2);
    atomic_size_t *next = shared_array("next", 1, sizeof *next);
    double *results = shared_array("results", tasks, sizeof *results);

    double start = time_when_all_are_here();
    for (size_t task; (task = atomic_fetch_add(next, 1)) < tasks;)
        results[task] = integrate(task, points);
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, rank == 0 ? checksum(results, 0, tasks, sizeof *results) : 0);
}
