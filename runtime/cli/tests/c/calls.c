/* Every call, with a rollback in the middle. The store has the file "input", of 100,000 sevens. */
#include "check.h"

#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <unistd.h>

enum { COUNT = 100000, THREADS = 3, TURNS = 50 };

static void *count_up(void *counter) {
    for (int turn = 0; turn < TURNS; turn++) {
        CHECK(pm_lock(UINT32_MAX) == 0);
        ++*(long *)counter;
        CHECK(pm_unlock(UINT32_MAX) == 0);
    }
    return NULL;
}

#define CHECK_REDUCTIONS(type, constant, low)                                            \
    do {                                                                                 \
        int operations[] = {PM_SUM, PM_PRODUCT, PM_MIN, PM_MAX};                         \
        type expected[] = {low + 5, low * 6, low, 3};                                    \
        for (int index = 0; index < 4; index++) {                                        \
            type values[3] = {0, (type)(pm_rank() == 0 ? low : pm_rank() + 1), 9};       \
            CHECK(pm_all_reduce(values, 2, constant, operations[index]) == 0);           \
            CHECK(values[0] == 0 && values[1] == expected[index] && values[2] == 9);     \
        }                                                                                \
    } while (0)

static void collectives(void) {
    CHECK_REDUCTIONS(int8_t, PM_INT8, -1);
    CHECK_REDUCTIONS(int16_t, PM_INT16, -1);
    CHECK_REDUCTIONS(int32_t, PM_INT32, -1);
    CHECK_REDUCTIONS(int64_t, PM_INT64, -1);
    CHECK_REDUCTIONS(uint8_t, PM_UINT8, 1);
    CHECK_REDUCTIONS(uint16_t, PM_UINT16, 1);
    CHECK_REDUCTIONS(uint32_t, PM_UINT32, 1);
    CHECK_REDUCTIONS(uint64_t, PM_UINT64, 1);
    CHECK_REDUCTIONS(float, PM_FLOAT, -0.5f);
    CHECK_REDUCTIONS(double, PM_DOUBLE, -0.5);
    int value = pm_rank();
    CHECK(pm_broadcast(&value, sizeof value, 2) == 0 && value == 2);
}

static void files(void) {
    size_t bytes, first, end;
    const char *input = (const char *)pm_map("input", PM_READ, &bytes);
    char *output = (char *)pm_create("output", bytes);
    CHECK(input && output && bytes == COUNT && pm_block(bytes, &first, &end) == 0);
    char own;
    CHECK(pm_broadcast(pm_rank() == 0 ? (void *)input : &own, 1, 0) == 0 && (pm_rank() == 0 || own == 7));
    CHECK(pm_prefetch(output + first, end - first, PM_WRITE) == 0 && pm_describe(output, 1, 100) == 0);
    for (size_t at = first; at < end; at++) output[at] = (char)(input[at] + 1);
    CHECK(pm_free(output) == 0 && (output = (char *)pm_map("output", PM_WRITE, NULL)));

    char *copy = (char *)pm_array("copy", COUNT + 1);
    if (pm_rank() == 0) {
        int file = open("plain", O_RDWR | O_CREAT | O_TRUNC, 0600);
        CHECK(pm_write(file, output, COUNT) == COUNT && lseek(file, 0, SEEK_SET) == 0);
        CHECK(pm_read(file, copy, COUNT + 1) == COUNT && close(file) == 0);
    }
    CHECK(pm_barrier() == 0 && memcmp(copy, output, COUNT) == 0);
}

int main(void) {
    CHECK(pm_init() == 0 && pm_init() == 0 && pm_size() == 3 && pm_page_size() == sysconf(_SC_PAGESIZE));
    long *counter = (long *)pm_array("counter", sizeof(long));
    int state = -1;
    if (pm_restored(&state, sizeof state) == 0) {
        pthread_t threads[THREADS];
        for (int i = 0; i < THREADS; i++) CHECK(pthread_create(&threads[i], NULL, count_up, counter) == 0);
        for (int i = 0; i < THREADS; i++) CHECK(pthread_join(threads[i], NULL) == 0);
        state = 10 + pm_rank();
        CHECK(pm_safe_point(&state, sizeof state) == 0 && pm_checkpoint(PM_PERMANENT, "x", 1) == 0);
        CHECK(pm_checkpoint(PM_MEMORY, "x", 1) == 0 && pm_checkpoint(PM_BACKGROUND, &state, sizeof state) == 0);
        CHECK(pm_wait_for_checkpoint() == 0 && pm_is_checkpoint_committed() == 1 && pm_barrier() == 0);
        if (pm_rank() == 1) *counter = 0, raise(SIGKILL);
        pm_barrier();
        return 1;
    }
    CHECK(state == 10 + pm_rank() && *counter == 3 * THREADS * TURNS && pm_restored(NULL, 0) == sizeof state);
    REFUSED(pm_restored(&state, 1) < 0, "room for 1");
    collectives();
    files();
    return pm_finalize();
}
