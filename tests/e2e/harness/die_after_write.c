/* Preloaded into a process, it kills it just after it has written $DIE_AFTER to a page log. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/uio.h>
#include <unistd.h>

ssize_t pwritev(int file, const struct iovec *parts, int count, off_t offset) {
    typeof(pwritev) *real = dlsym(RTLD_NEXT, "pwritev");
    ssize_t written = real(file, parts, count, offset);
    char link[32], path[PATH_MAX] = "", *text = getenv("DIE_AFTER");
    snprintf(link, sizeof link, "/proc/self/fd/%d", file);
    readlink(link, path, sizeof path - 1);
    if (!text || !strstr(path, "-graft/log")) return written;
    for (int part = 0; part < count; part++)
        if (memmem(parts[part].iov_base, parts[part].iov_len, text, strlen(text))) raise(SIGKILL);
    return written;
}
