"""Running the chains: the samplers, their settings and their coordinates."""
