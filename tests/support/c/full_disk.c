#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

/* While the working directory has a file of this name, no file on its disk can be made or grown.
   Postgres works in its data directory, so each cluster has a disk of its own. */
#define MARKER "DISK_IS_FULL"

#define REAL(name) \
    static __typeof__(name) *real; \
    if (!real) real = dlsym(RTLD_NEXT, #name)

static int no_space(void) {
    errno = ENOSPC;
    return -1;
}

static int cannot_create(const char *path) {
    int saved_errno = errno;
    int refused = access(MARKER, F_OK) == 0 && access(path, F_OK) != 0;
    errno = saved_errno;
    return refused;
}

/* An offset of -1 is the descriptor's own. Standard error is spared, so that the log goes on. */
static int cannot_grow(int descriptor, off_t offset, off_t length) {
    int saved_errno = errno;
    struct stat marker, file;
    int refused = descriptor > STDERR_FILENO && stat(MARKER, &marker) == 0 &&
                  fstat(descriptor, &file) == 0 && S_ISREG(file.st_mode) &&
                  file.st_dev == marker.st_dev &&
                  (offset < 0 ? lseek(descriptor, 0, SEEK_CUR) : offset) + length > file.st_size;
    errno = saved_errno;
    return refused;
}

int open(const char *path, int flags, ...) {
    REAL(open);
    va_list rest;
    va_start(rest, flags);
    mode_t mode = flags & O_CREAT ? va_arg(rest, mode_t) : 0;
    va_end(rest);
    return flags & O_CREAT && cannot_create(path) ? no_space() : real(path, flags, mode);
}

ssize_t write(int descriptor, const void *data, size_t length) {
    REAL(write);
    return cannot_grow(descriptor, -1, length) ? no_space() : real(descriptor, data, length);
}

ssize_t pwrite(int descriptor, const void *data, size_t length, off_t offset) {
    REAL(pwrite);
    if (cannot_grow(descriptor, offset, length)) return no_space();
    return real(descriptor, data, length, offset);
}

ssize_t pwritev(int descriptor, const struct iovec *parts, int count, off_t offset) {
    REAL(pwritev);
    off_t length = 0;
    for (int part = 0; part < count; part++) length += parts[part].iov_len;
    if (cannot_grow(descriptor, offset, length)) return no_space();
    return real(descriptor, parts, count, offset);
}

int posix_fallocate(int descriptor, off_t offset, off_t length) {
    REAL(posix_fallocate);
    return cannot_grow(descriptor, offset, length) ? ENOSPC : real(descriptor, offset, length);
}
