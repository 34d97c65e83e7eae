"""Run logs: a job's output as numbered lines."""
