"""The named stream API: Arbiter's own dialect, and the base for a custom one."""
