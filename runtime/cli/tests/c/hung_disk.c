/* A library to preload. While there is a file named "hang", no sync under node-1 returns. */
#define _GNU_SOURCE
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

int fdatasync(int descriptor) {
    char link[32], path[4096] = {0};
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    if (readlink(link, path, sizeof path - 1) > 0 && strstr(path, "/node-1/")) {
        while (access("hang", F_OK) == 0) usleep(10000);
    }
    return (int)syscall(SYS_fdatasync, descriptor);
}
