"""The durable log: append, group commit, read, retention and leases. No HTTP."""
