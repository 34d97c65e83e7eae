"""Agent runs: start one, lose the connection, and come back with `since_seq`."""
