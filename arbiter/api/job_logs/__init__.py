"""The job log API ("run logs" in the docs), which serves a job's output as numbered lines."""
