"""From probes and a map to the movements of a study."""
