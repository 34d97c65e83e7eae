"""The console: static files that use the public API, behind a key or behind a host's own rule."""
