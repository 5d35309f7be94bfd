"""Pure JAX: arrivals, the queue filter and smoother, and the likelihood."""
