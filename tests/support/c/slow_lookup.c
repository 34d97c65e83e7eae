#define _GNU_SOURCE
#include <dlfcn.h>
#include <fnmatch.h>
#include <netdb.h>

#include "delay.h"

/* A name that ends in .test means 127.0.0.1, after the delay. No resolver is asked about it. */
int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                struct addrinfo **result) {
    __typeof__(getaddrinfo) *real = dlsym(RTLD_NEXT, "getaddrinfo");
    int made_up = name && (fnmatch("*.test", name, FNM_CASEFOLD) == 0 ||
                           fnmatch("*.test.", name, FNM_CASEFOLD) == 0);
    /* With this flag the caller only asks whether the name is an address, and libc says no. */
    if (made_up && !(hints && hints->ai_flags & AI_NUMERICHOST)) {
        delay("SLOW_LOOKUP_FILE");
        name = "127.0.0.1";
    }
    return real(name, service, hints, result);
}
