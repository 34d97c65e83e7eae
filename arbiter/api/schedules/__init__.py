"""The API for schedules, which start agent runs, and for the notifications that report those."""
