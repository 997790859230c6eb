"""How the stages see rows: a sample, blocks, or the frame of a probe."""
