"""Schedules: parsing their phrases, starting their runs on time, and reporting each firing."""
