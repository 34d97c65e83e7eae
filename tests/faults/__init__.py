"""The fault harness: real servers under load, a seeded schedule of faults, and a checker."""
