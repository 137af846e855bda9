/* barrier COUNT: barriers, with no work between them. */
#include "with_pagemesh.h"

int main(int argc, char **argv) {
    join();
    size_t count = argument(argc, argv, 1);

    double start = time_when_all_are_here();
    for (size_t i = 1; i < count; i++) barrier();
    return finish(time_when_all_are_here() - start, count);
}
