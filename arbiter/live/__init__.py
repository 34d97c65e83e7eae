"""One worker's listener, hub and ticker, and `follow`: replay, then tail. No HTTP."""
