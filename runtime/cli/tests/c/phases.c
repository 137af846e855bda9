/* Loops whose pages come with the barriers. Each checks every value that it reads. */
#define _GNU_SOURCE
#include <pagemesh.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

enum { WORDS_PER_PAGE = 512, PAGES_PER_RANK = 150, STEPS = 200 };

static int rank, ranks;

static void require(int is_fine, const char *what) {
    if (is_fine) return;
    fprintf(stderr, "rank %d: %s\n", rank, what);
    exit(1);
}

static void barrier(void) { require(pm_barrier() == 0, "a barrier failed"); }

static _Atomic long *shared(const char *name, size_t pages) {
    _Atomic long *array = pm_array(name, pages * WORDS_PER_PAGE * sizeof(long));
    require(array != NULL, "no array");
    return array;
}

static _Atomic long *block_of(_Atomic long *array, int owner) {
    return array + (size_t)(owner % ranks) * PAGES_PER_RANK * WORDS_PER_PAGE;
}

static void fill(_Atomic long *block, long step) {
    for (int page = 0; page < PAGES_PER_RANK; page++) block[page * WORDS_PER_PAGE] = step;
}

/* Double buffers. Each rank reads its neighbour's block in no order, and rewrites its own. */
static void exchange(int is_locked) {
    _Atomic long *buffers[] = {shared("even", ranks * PAGES_PER_RANK), shared("odd", ranks * PAGES_PER_RANK)};
    for (long step = 1; step <= STEPS; step++) {
        _Atomic long *buffer = buffers[step % 2], *theirs = block_of(buffer, rank + 1);
        fill(block_of(buffer, rank), step);
        barrier();
        for (int count = 0; count < PAGES_PER_RANK; count++)
            require(theirs[count * 77 % PAGES_PER_RANK * WORDS_PER_PAGE] == step, "wrong value");
        /* The kernel refuses to unmap a locked page. */
        if (is_locked && step == STEPS / 2) require(mlock((void *)theirs, 4096) == 0, "mlock failed");
    }
}

static _Atomic long *watched;
static atomic_long least, has_ended;

/* Reads the neighbour's block all the time, and so also while its rank unmaps it in a barrier. */
static void *watch(void *unused) {
    for (int page = 0; !has_ended; page = (page + 1) % PAGES_PER_RANK) {
        long known = least;
        require(watched[page * WORDS_PER_PAGE] >= known, "a second thread read a stale value");
    }
    return unused;
}

static void threads(void) {
    _Atomic long *array = shared("array", ranks * PAGES_PER_RANK);
    watched = block_of(array, rank + 1);
    pthread_t thread;
    require(pthread_create(&thread, NULL, watch, NULL) == 0, "no thread");
    for (long step = 1; step <= STEPS / 4; step++) {
        fill(block_of(array, rank), step);
        barrier();
        least = step;
        for (int page = 0; page < PAGES_PER_RANK; page++)
            require(watched[page * WORDS_PER_PAGE] == step, "wrong value");
        barrier();
    }
    has_ended = 1;
    pthread_join(thread, NULL);
}

/* All ranks add to every page at once, so that their nodes take turns. From half way on, each also
 * spins in the middle of the phase until all have come that far, which no turn must block for good. */
static void turns(void) {
    enum { PAGES = 100, ADDITIONS = 20, PHASES = 16 };
    _Atomic long *counts = shared("counts", PAGES), *arrivals = shared("arrivals", 1);
    for (long phase = 0; phase < PHASES; phase++) {
        for (int count = 0; count < ADDITIONS * PAGES; count++)
            counts[count * (rank % 2 ? 37 : 63) % PAGES * WORDS_PER_PAGE + rank]++;
        ++*arrivals;
        while (phase >= PHASES / 2 && *arrivals < (phase + 1) * ranks) {}
        barrier();
    }
    for (int word = 0; word < PAGES * ranks; word++)
        require(counts[word / ranks * WORDS_PER_PAGE + word % ranks] == PHASES * ADDITIONS, "a store was lost");
}

int main(int argc, char **argv) {
    require(argc == 2 && pm_init() == 0, "cannot start");
    rank = pm_rank(), ranks = pm_size();
    if (strcmp(argv[1], "threads") == 0) threads();
    else if (strcmp(argv[1], "turns") == 0) turns();
    else exchange(strcmp(argv[1], "locked") == 0);
    return pm_finalize();
}
