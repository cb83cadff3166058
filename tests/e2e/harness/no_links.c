/* Preloaded into a process, it refuses hard links, as FAT and many network file systems do. */
#include <errno.h>

int linkat(int from_folder, const char *from, int to_folder, const char *to, int flags) {
    errno = EPERM;
    return -1;
}

int link(const char *from, const char *to) {
    errno = EPERM;
    return -1;
}
