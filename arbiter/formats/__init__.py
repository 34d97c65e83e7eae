"""Reading, checking and writing data: JSON, charsets, times, events and an agent's output."""
