/* The standing store's calls: as an outside client, and then in a job. */
#include "check.h"

static void use_tuples(int store) {
    REFUSED(pm_space_open(store, "s", 2, 0, 0) < 0 && pm_error_kind() == PM_REFUSED, "needs 5 nodes");
    int space = pm_space_open(store, "s", -1, 0, 0);
    pm_field task[] = {PM_TEXT("task"), PM_INT(7), PM_REAL(0.5), PM_BLOB("a\0b", 3)}, result[] = {PM_INT(49)}, found[4];
    pm_pattern like[] = {PM_IS(PM_TEXT("task")), PM_BETWEEN(PM_INT(7), PM_NO_LIMIT), PM_ANY_OF(PM_DOUBLE), PM_ANY};
    CHECK(pm_tuple_read(space, like, 4, -0.01, found) == 0 && pm_tuple_insert(space, task, 4, PM_FOREVER) == 0);
    CHECK(pm_tuple_read(space, like, 4, PM_FOREVER, found) == 1 && !strcmp(found[0].data, "task"));
    CHECK(found[1].integer == 7 && found[2].real == 0.5 && found[3].kind == PM_BYTES && !memcmp(found[3].data, "a\0b", 4));
    int lease = pm_tuple_lease(space, like, 4, 0, NULL);
    CHECK(lease > 0 && pm_tuple_take(space, like, 4, 0, NULL) == 0 && pm_lease_release(lease) == 0);
    lease = pm_tuple_lease(space, like, 4, 0, found);
    CHECK(pm_lease_add(lease, result, 1) == 0 && pm_lease_complete(lease) == 0 && pm_space_count(space) == 1);
    CHECK(pm_tuple_take(space, &like[3], 1, 0, found) == 1 && found[0].integer == 49);
    REFUSED(pm_lease_complete(lease) < 0, "not the handle of an open lease");
    REFUSED(pm_tuple_insert(space, task, -1, 0) < 0, "1 to 64 fields");
    result[0].kind = PM_FLOAT;
    REFUSED(pm_tuple_insert(space, result, 1, 0) < 0, "not PM_INT64");
    CHECK(pm_space_close(pm_space_open(store, "s", 1, 0.5, 0)) == 0 && pm_space_free(space) == 0);
}

static void as_outsider(void) {
    REFUSED(pm_store_connect("absent") < 0 && pm_error_kind() == PM_UNAVAILABLE, "no store is up");
    int store = pm_store_connect("store");
    int block = pm_block_alloc(store, 8000, 3, PM_MAJORITY | PM_SPREAD | PM_HASHED, "numbers");
    int again = pm_block_map(store, pm_block_id(block));
    CHECK(store > 0 && block > 0 && again > 0 && pm_block_bytes(again) == 8000);
    CHECK(pm_block_lock(block) == 0);
    REFUSED(pm_block_lock(block) < 0 && pm_error_kind() == 0, "already holds");
    for (long index = 0; index < 1000; index += 111) CHECK(pm_block_put(block, 8 * index, &index, 8) == 0);
    CHECK(pm_block_close(block) == 0 && pm_block_lock(again) == 0 && pm_block_unlock(again) == 0);
    long value = 0;
    CHECK(pm_block_get(again, 8 * 999, &value, 8) == 0 && value == 999);

    long pair[2] = {0, 0};
    pm_get gets[] = {{again, 8 * 111, &pair[0], 8}, {again, 8 * 222, &pair[1], 8}};
    CHECK(pm_store_get_all(store, gets, 2) == 0 && pair[0] == 111 && pair[1] == 222);
    gets[0].bytes = 9;
    REFUSED(pm_store_get_all(store, gets, 2) < 0, "overlap");

    REFUSED(pm_block_unlock(again) < 0, "does not hold");
    REFUSED(pm_block_get(block, 0, &value, 8) < 0, "not the handle of an open block");
    REFUSED(pm_block_get(again, 7999, &value, 8) < 0, "has 8000 bytes");
    REFUSED(pm_block_put(again, 0, NULL, 8) < 0, "NULL");
    REFUSED(pm_block_alloc(store, 1, 0, 8, NULL) < 0, "PM_MAJORITY");
    REFUSED(pm_block_alloc(store, 1, 0, 0, "numbers") < 0 && pm_error_kind() == PM_ALREADY_EXISTS, "already");
    REFUSED(pm_store_reconfigure(store, 0, 0) < 0 && pm_error_kind() == PM_REFUSED, "cannot hand over");
    use_tuples(store);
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
