"""The agent run API: starting a run, and following it from any `since_seq`."""
