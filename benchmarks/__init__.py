"""Arbiter beside its peers: `make bench`."""
