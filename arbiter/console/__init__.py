"""The web console: static files that call the public API, with a key or a host app's login."""
