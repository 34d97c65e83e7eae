"""What a key can learn about itself, and the tickets that it can issue."""
