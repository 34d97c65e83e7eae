"""Schedules that start agent runs, and the notifications that report them."""
