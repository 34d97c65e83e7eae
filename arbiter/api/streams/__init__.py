"""Named streams: Arbiter's own dialect, and the base of a team's own."""
