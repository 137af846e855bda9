#define _POSIX_C_SOURCE 200809L
#include <pagemesh.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static inline void report(int line) {
    fprintf(stderr, "line %d does not hold. The last error: %s\n", line, pm_error());
    exit(1);
}

#define CHECK(condition) ((condition) ? (void)0 : report(__LINE__))
#define REFUSED(has_failed, words) CHECK((has_failed) && strstr(pm_error(), words))
