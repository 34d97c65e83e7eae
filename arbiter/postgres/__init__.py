"""Connections, pools, prepared statements, migrating and the embedded server. No streams."""
