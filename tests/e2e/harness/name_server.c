/* Preloaded into a process, it stands in for the name server, which knows only store.test.
 * Each lookup is appended to $LOOKUP_LOG, and then waits for as long as $LOOKUP_BLOCK exists. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int getaddrinfo(const char *name, const char *port, const struct addrinfo *hints, struct addrinfo **found) {
    int log = open(getenv("LOOKUP_LOG"), O_WRONLY | O_APPEND | O_CREAT, 0600);
    dprintf(log, "%s\n", name);
    close(log);
    while (access(getenv("LOOKUP_BLOCK"), F_OK) == 0) usleep(10000);
    if (strcmp(name, "store.test") != 0) return EAI_NONAME;
    typeof(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    return real("127.0.0.1", port, hints, found);
}
