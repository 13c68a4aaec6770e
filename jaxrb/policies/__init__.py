"""Pure step functions for one seed, one policy a file."""
