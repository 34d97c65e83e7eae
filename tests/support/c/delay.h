#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

/* Sleep for the microseconds in the file that an environment variable names. The file is read
   each time, so that a test can change the delay of a running process. */
static void delay(const char *variable) {
    int saved_errno = errno;
    long microseconds = 0;
    const char *path = getenv(variable);
    FILE *file = path ? fopen(path, "re") : NULL;
    if (file) {
        if (fscanf(file, "%ld", &microseconds) != 1) microseconds = 0;
        fclose(file);
    }
    struct timespec left = {microseconds / 1000000, microseconds % 1000000 * 1000};
    /* A signal does not hurry a disk or a resolver, and Postgres sends itself many. */
    while (microseconds > 0 && nanosleep(&left, &left) == -1 && errno == EINTR) {}
    errno = saved_errno;
}
