/* A library to preload. While there is a file named "hang", no sync returns for a path that has
 * $HUNG_PATH in it. A sync that hangs makes a folder named "hanging". */
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

int fdatasync(int descriptor) {
    char link[32], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    if (readlink(link, path, sizeof path - 1) > 0 && strstr(path, getenv("HUNG_PATH"))) {
        while (access("hang", F_OK) == 0) {
            mkdir("hanging", 0700);
            usleep(10000);
        }
    }
    return (int)syscall(SYS_fdatasync, descriptor);
}
