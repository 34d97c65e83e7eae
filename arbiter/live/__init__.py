"""Delivering events to one worker's readers: replay the backlog, then tail. It has no HTTP."""
