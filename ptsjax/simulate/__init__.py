"""Traffic with a known truth: Newell's model, and SUMO."""
