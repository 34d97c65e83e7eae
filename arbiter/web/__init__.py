"""What every route shares: auth, input, answers, errors and the SSE response."""
