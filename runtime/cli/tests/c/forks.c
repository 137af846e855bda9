/* Each rank forks a child, which forks a grandchild and then stops itself. None ends by itself. */
#include "check.h"

#include <signal.h>
#include <unistd.h>

int main(void) {
    /* The kernel sends SIGHUP to the stopped processes of an orphaned group. */
    signal(SIGHUP, SIG_IGN);
    CHECK(pm_init() == 0);
    if (fork() == 0) {
        if (fork() > 0) raise(SIGSTOP);
        else CHECK(setsid() > 0 && puts("forked") >= 0 && fflush(stdout) == 0);
    }
    for (;;) pause();
}
