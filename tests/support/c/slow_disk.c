#include "delay.h"

/* Postgres flushes its write-ahead log with fdatasync. The sleep takes the flush's place, so that
   it lasts equally long on every machine; no test cuts the power. fsync is left alone: no commit
   waits for it, and crash recovery calls it for each of some thousand files. */
int fdatasync(int descriptor) {
    (void)descriptor;
    delay("SLOW_DISK_FILE");
    return 0;
}
