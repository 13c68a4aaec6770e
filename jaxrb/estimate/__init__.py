"""From rollouts to a gap with an honest error; the exponent; rare events."""
