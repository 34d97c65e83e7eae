"""Sessions: an open-ended stream of typed events, over connections that cycle."""
