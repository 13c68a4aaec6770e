"""Read a log of who was in which state and what was done, and find its transitions."""
