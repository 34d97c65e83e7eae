"""Agent runs over HTTP: start one, lose the connection, and come back with `since_seq`."""
