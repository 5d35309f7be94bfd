"""Traffic with a known truth: the model's own sampler, and SUMO."""
