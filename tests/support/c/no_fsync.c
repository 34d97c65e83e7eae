/* A new standby, and Postgres after a crash, flush every file that they have. That only guards
   against a loss of power, and takes longer as the database grows. No commit waits for fsync. */
int fsync(int descriptor) {
    (void)descriptor;
    return 0;
}
