"""Trajectories to facts: each passage is measured once, and laid out as rows for the filter."""
