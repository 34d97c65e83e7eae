"""The durable log: streams, events, append, group commit, read and leases. No HTTP."""
