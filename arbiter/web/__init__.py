"""What every route shares: the runtime, auth, input, answers, errors and the SSE response."""
