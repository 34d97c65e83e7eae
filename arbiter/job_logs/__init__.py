"""Job logs: a job's output, stored as numbered lines."""
