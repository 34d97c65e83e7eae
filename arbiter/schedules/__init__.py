"""Schedules: reading their phrases, firing them, and reporting each firing."""
