/* Each mistake gives an error, and leaves the job as it was. */
#include "check.h"

#include <pthread.h>

static void *unlock_from_another_thread(void *unused) {
    CHECK(*pm_error() == 0);
    REFUSED(pm_unlock(1) < 0, "does not hold lock 1");
    return unused;
}

int main(void) {
    static char large[70000];
    double numbers[2] = {0, 0};
    size_t size;
    REFUSED(pm_rank() < 0, "pm_rank: the rank has not joined");
    REFUSED(pm_array("a", 1) == NULL, "pm_init first");
    if (pm_init() < 0) {
        puts(pm_error());
        return 3;
    }

    REFUSED(pm_array(NULL, 1) == NULL, "NULL");
    REFUSED(pm_array("", 1) == NULL, "1 to 255 bytes");
    REFUSED(pm_array("\xff", 1) == NULL, "UTF-8");
    REFUSED(pm_array("a", (size_t)-1) == NULL, "no room");
    REFUSED(pm_map("absent", PM_READ, NULL) == NULL, "absent");
    REFUSED(pm_map("a", 0, NULL) == NULL, "PM_READ");
    char *array = (char *)pm_array("a", 10), *empty = (char *)pm_array("empty", 0);
    CHECK(array && empty && pm_free(empty) == 0);
    REFUSED(pm_array("a", 10) == NULL, "already open");
    REFUSED(pm_free(array + 1) < 0, "not the start");
    REFUSED(pm_free(empty) < 0, "before it is freed");
    REFUSED(pm_describe(array, 0, 1) < 0, "needs a byte");
    CHECK(pm_prefetch(NULL, (size_t)-1, PM_READ) == 0 && pm_prefetch(array, (size_t)-1, PM_WRITE) == 0);
    REFUSED(pm_block(1, &size, NULL) < 0, "NULL");

    REFUSED(pm_broadcast(numbers, 1, -1) < 0, "no rank -1");
    REFUSED(pm_broadcast(numbers, 1, 2) < 0, "0 to 1");
    REFUSED(pm_broadcast(NULL, 1, 0) < 0, "NULL");
    REFUSED(pm_all_reduce(numbers, 1, PM_SUM, PM_DOUBLE) < 0, "no type");
    REFUSED(pm_all_reduce(numbers, 1, PM_DOUBLE, 0) < 0, "PM_SUM");
    REFUSED(pm_all_reduce(numbers, (size_t)-1, PM_DOUBLE, PM_SUM) < 0, "negative");
    REFUSED(pm_all_reduce(array + 1, 1, PM_DOUBLE, PM_SUM) < 0, "aligned");
    REFUSED(pm_checkpoint(0, "x", 1) < 0, "PM_MEMORY");
    REFUSED(pm_safe_point(NULL, 0) < 0, "at least one byte");
    REFUSED(pm_checkpoint(PM_MEMORY, NULL, 1) < 0, "NULL");
    REFUSED(pm_checkpoint(PM_MEMORY, large, sizeof large) < 0, "in an array");
    REFUSED(pm_restored(NULL, 1) < 0, "NULL");
    REFUSED(pm_read(-1, array, 1) < 0, "descriptor");
    REFUSED(pm_write(999, array, 1) < 0, "descriptor");

    pthread_t thread;
    REFUSED(pm_unlock(1) < 0, "does not hold");
    CHECK(pm_lock(1) == 0);
    REFUSED(pm_lock(1) < 0, "already holds");
    CHECK(pthread_create(&thread, NULL, unlock_from_another_thread, NULL) == 0 && pthread_join(thread, NULL) == 0);
    REFUSED(pm_finalize() < 0, "still holds lock 1");
    CHECK(pm_unlock(1) == 0 && pm_barrier() == 0 && pm_finalize() == 0 && array[9] == 0);
    REFUSED(pm_barrier() < 0, "pm_finalize has been called");
    REFUSED(pm_init() < 0, "pm_finalize has been called");
    return 0;
}
