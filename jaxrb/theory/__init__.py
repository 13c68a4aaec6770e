"""What the host works out in float64, without JAX: the LP, the assumptions, indices, exact answers."""
