"""Named streams: the writes to them, and where a read of one starts."""
