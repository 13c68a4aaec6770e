"""The checks that a fit makes of its own log, and the weights that adjust it."""
