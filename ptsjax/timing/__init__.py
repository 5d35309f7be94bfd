"""A junction's cycle, greens and changes of plan, from its probes alone."""
