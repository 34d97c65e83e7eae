"""Sessions: open-ended streams of typed events, each stored in an envelope."""
