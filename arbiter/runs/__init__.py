"""An agent run's life: opening, executing and ending. No HTTP."""
