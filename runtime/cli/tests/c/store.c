/* The standing store's calls: as an outside client, and then in a job. */
#include "check.h"

static void as_outsider(void) {
    REFUSED(pm_store_connect("absent") < 0 && pm_error_kind() == PM_UNAVAILABLE, "no store is up");
    int store = pm_store_connect("store");
    int block = pm_block_alloc(store, 8000, 3, PM_MAJORITY | PM_SPREAD, "numbers");
    int again = pm_block_map(store, pm_block_id(block));
    CHECK(store > 0 && block > 0 && again > 0 && pm_block_bytes(again) == 8000);
    CHECK(pm_block_lock(block) == 0);
    REFUSED(pm_block_lock(block) < 0 && pm_error_kind() == 0, "already holds");
    for (long index = 0; index < 1000; index += 111) CHECK(pm_block_put(block, 8 * index, &index, 8) == 0);
    CHECK(pm_block_close(block) == 0 && pm_block_lock(again) == 0 && pm_block_unlock(again) == 0);
    long value = 0;
    CHECK(pm_block_get(again, 8 * 999, &value, 8) == 0 && value == 999);

    REFUSED(pm_block_unlock(again) < 0, "does not hold");
    REFUSED(pm_block_get(block, 0, &value, 8) < 0, "not the handle of an open block");
    REFUSED(pm_block_get(again, 7999, &value, 8) < 0, "has 8000 bytes");
    REFUSED(pm_block_put(again, 0, NULL, 8) < 0, "NULL");
    REFUSED(pm_block_alloc(store, 1, 0, 4, NULL) < 0, "PM_MAJORITY");
    REFUSED(pm_block_alloc(store, 1, 0, 0, "numbers") < 0 && pm_error_kind() == PM_ALREADY_EXISTS, "already");
    REFUSED(pm_store_reconfigure(store, 0, 0) < 0 && pm_error_kind() == PM_REFUSED, "cannot hand over");
    CHECK(pm_store_reconfigure(store, 0, 1 << 20) == 0 && pm_store_close(store) == 0);
}

static void as_rank(void) {
    size_t bytes = 0;
    long *numbers = pm_attach("numbers", 80, 2, &bytes), copy[1000];
    CHECK(numbers && bytes == 8000 && numbers[888] == 888 && pm_barrier() == 0);
    numbers[pm_rank()] = 5;
    int block = pm_publish(numbers, "changed", 0, 0), store = pm_store_connect(NULL);
    CHECK(pm_block_get(block, 0, copy, sizeof copy) == 0 && copy[2] == 5 && copy[111] == 111);
    CHECK(pm_free(numbers) == 0);
    if (pm_rank() == 0) {
        CHECK(pm_block_free(block) == 0);
        REFUSED(pm_block_map(store, "changed") < 0 && pm_error_kind() == PM_NOT_FOUND, "no block");
    }
}

int main(void) {
    if (pm_init() < 0) as_outsider(); else as_rank();
    return 0;
}
