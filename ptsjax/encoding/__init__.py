"""From trajectories to the filter's events, and the constants learnt on the way."""
