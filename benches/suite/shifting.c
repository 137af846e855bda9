/* A shifting pattern: a rank copies the window from where it lies, between two barriers. */
#include "with_pagemesh.h"

#include "shifting.h"

int main(int argc, char **argv) {
    join();
    size_t n = argument(argc, argv, 1), steps = argument(argc, argv, 2), first, end;
    check(pm_block(n, &first, &end) == 0);
    size_t length = window_length(n);
    double *field = shared_array("field", n, sizeof *field);
    double *window = private_array(length, sizeof *window);
    fill(field + first, first, end - first);

    double start = time_when_all_are_here();
    for (size_t step = 0; step < steps; step++) {
        int source = (rank + window_distance(step)) % ranks;
        memcpy(window, field + block_start(n, source) + window_offset(step, n),
               length * sizeof *field);
        barrier();
        mix(field + first, end - first, window, length);
        barrier();
    }
    double seconds = time_when_all_are_here() - start;
    return finish(seconds, checksum(field + first, first, end - first, sizeof *field));
}
