/* Makes a system call on parts of an array, and checks every value while the ranks take turns.
 *
 *   mappings harmless CALL...   each call must change no value
 *   mappings fatal CALL USE     rank 0 makes the call, and the job must end before a wrong value is read
 *   mappings fork               a child must crash on a touch, even after MADV_DOFORK
 *   mappings reuse              a new array must not inherit the mprotect of a freed one
 *   mappings future             joins the job after mlockall(MCL_FUTURE)
 */
#define _GNU_SOURCE
#include "check.h"

#include <pthread.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

enum { PAGE = 4096, PAGES = 600, WORDS = PAGE / sizeof(long), THREADS = 2 };
/* Older headers lack these. */
enum { POPULATE_READ = 22, POPULATE_WRITE, DONTNEED_LOCKED, COLLAPSE, MPOL_PREFERRED = 1 };

static const struct {
    const char *name;
    int advice;
} ADVICE[] = {
    {"sequential", MADV_SEQUENTIAL}, {"random", MADV_RANDOM},         {"willneed", MADV_WILLNEED},
    {"hugepage", MADV_HUGEPAGE},     {"nohugepage", MADV_NOHUGEPAGE}, {"dodump", MADV_DODUMP},
    {"dofork", MADV_DOFORK},         {"dontneed", MADV_DONTNEED},     {"dontneed-locked", DONTNEED_LOCKED},
    {"cold", MADV_COLD},             {"pageout", MADV_PAGEOUT},       {"free", MADV_FREE},
    {"wipeonfork", MADV_WIPEONFORK}, {"mergeable", MADV_MERGEABLE},   {"populate-read", POPULATE_READ},
    {"collapse", COLLAPSE},          {"populate-write", POPULATE_WRITE}, {"remove", MADV_REMOVE},
};

static long *array;
static const char *call;

static int is(const char *name) { return !strcmp(call, name); }

/* The kernel may refuse a call, for instance to an ordinary user. That is harmless too. */
static void make_call(size_t first_page, size_t pages) {
    void *start = array + first_page * WORDS;
    size_t bytes = pages * PAGE;
    int anonymous = MAP_PRIVATE | MAP_ANONYMOUS, writable = PROT_READ | PROT_WRITE;
    for (size_t i = 0; i < sizeof ADVICE / sizeof *ADVICE; i++) {
        if (!is(ADVICE[i].name)) continue;
        madvise(start, bytes, ADVICE[i].advice);
        return;
    }
    if (is("mprotect")) {
        CHECK(mprotect(start, bytes, PROT_NONE) == 0 && mprotect(start, bytes, writable) == 0);
        mprotect(start, bytes, writable | PROT_EXEC);
    } else if (is("mlock")) mlock(start, bytes);
    else if (is("mlock2")) mlock2(start, bytes, MLOCK_ONFAULT);
    else if (is("mlockall")) mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT);
    else if (is("mlockall-current")) mlockall(MCL_CURRENT);
    else if (is("mbind")) syscall(SYS_mbind, start, bytes, MPOL_PREFERRED, &(long){1}, 64, 0);
    else if (is("name")) prctl(0x53564d41 /* PR_SET_VMA */, 0, start, bytes, "part");
    else if (is("msync")) CHECK(msync(start, bytes, MS_SYNC | MS_INVALIDATE) == 0);
    else if (is("munmap")) CHECK(munmap(start, bytes) == 0);
    else if (is("mmap")) CHECK(mmap(start, bytes, writable, anonymous | MAP_FIXED, -1, 0) == start);
    else if (is("shrink")) CHECK(mremap(start, bytes, PAGE, 0) == start);
    else if (is("move")) CHECK(mremap(start, bytes, 2 * bytes, MREMAP_MAYMOVE) != MAP_FAILED);
    else if (is("duplicate")) CHECK(mremap(start, 0, bytes, MREMAP_MAYMOVE) != MAP_FAILED);
    else CHECK(!"the call is known");
}

/* The parts differ from rank to rank and from turn to turn. Some are single pages. */
static void call_on_parts(long turn) {
    size_t shift = (size_t)(turn + 3 * pm_rank());
    make_call(shift, is("collapse") ? PAGES - shift : 100);
    for (size_t page = 200 + shift; page < 260; page += 2) make_call(page, 1);
    make_call(300 + 7 * shift, 77);
}

static long value(long turn, size_t page) { return turn * PAGES + (long)page + 1; }

static void expect(long turn) {
    for (size_t page = 0; page < PAGES; page++) {
        long first = array[page * WORDS], last = array[(page + 1) * WORDS - 1];
        if (first == value(turn, page) && last == first) continue;
        fprintf(stderr, "wrong value: %ld and %ld on page %zu, after %s\n", first, last, page, call);
        exit(9);
    }
}

struct Fill {
    long turn;
    size_t first_page;
};

static void *fill_part(void *argument) {
    const struct Fill *fill = argument;
    for (size_t page = fill->first_page; page < fill->first_page + PAGES / THREADS; page++)
        array[page * WORDS] = array[(page + 1) * WORDS - 1] = value(fill->turn, page);
    return NULL;
}

static void fill(long turn, int should_call_meanwhile) {
    pthread_t threads[THREADS];
    struct Fill parts[THREADS];
    for (size_t i = 0; i < THREADS; i++) {
        parts[i] = (struct Fill){turn, i * PAGES / THREADS};
        CHECK(pthread_create(&threads[i], NULL, fill_part, &parts[i]) == 0);
    }
    if (should_call_meanwhile) call_on_parts(turn + 1);
    for (size_t i = 0; i < THREADS; i++) CHECK(pthread_join(threads[i], NULL) == 0);
}

/* A rank that could still write a page after the call would leave the others with a stale copy. */
static void take_turns(void) {
    for (long turn = 0; turn < pm_size(); turn++) {
        call_on_parts(turn);
        if (pm_rank() == turn) fill(turn, !is("mprotect"));
        CHECK(pm_checkpoint(PM_MEMORY, &turn, sizeof turn) == 0);
        expect(turn);
        CHECK(pm_barrier() == 0);
    }
}

static void harmless(char **calls) {
    long turn;
    if (pm_restored(&turn, sizeof turn) > 0) {
        call = "a rollback";
        expect(turn);
        return;
    }
    for (; (call = *calls); calls++) take_turns();
    /* The checkpoint must hold what was written through the split mapping, and nothing later. */
    call = "sequential";
    if (pm_rank() == 0) {
        fill(99, 1);
        raise(SIGKILL);
    }
    pm_barrier();
}

static void fatal(const char *use) {
    if (pm_rank() == 0) {
        fill(0, 0);
        make_call(100, 200);
    }
    CHECK(pm_barrier() == 0);
    if (!strcmp(use, "checkpoint")) CHECK(pm_checkpoint(PM_MEMORY, "x", 1) == 0);
    if (!strcmp(use, "here") && pm_rank() == 0) expect(0);
    if (!strcmp(use, "elsewhere") && pm_rank() == 1) expect(0);
    CHECK(pm_barrier() == 0);
}

static void touch_from_child(void) {
    int status;
    call = "dofork";
    if (pm_rank() == 0) fill(0, 0);
    CHECK(pm_barrier() == 0);
    make_call(0, PAGES);
    if (fork() == 0) {
        expect(0);
        _exit(0);
    }
    CHECK(wait(&status) > 0 && WIFSIGNALED(status) && WTERMSIG(status) == SIGSEGV);
    expect(0);
}

int main(int argc, char **argv) {
    CHECK(argc > 1);
    if (!strcmp(argv[1], "future")) CHECK(mlockall(MCL_FUTURE) == 0);
    CHECK(pm_init() == 0 && pm_page_size() == PAGE && (array = pm_array("array", PAGES * PAGE)));
    if (!strcmp(argv[1], "fork")) touch_from_child();
    else if (!strcmp(argv[1], "reuse")) {
        CHECK(mprotect(array, PAGES * PAGE, PROT_NONE) == 0 && pm_free(array) == 0);
        CHECK((array = pm_array("next", PAGES * PAGE)) && (array[pm_rank()] = 1));
    } else if (strcmp(argv[1], "fatal")) harmless(argv + 2);
    else {
        call = argv[2];
        fatal(argv[3]);
    }
    return 0;
}
