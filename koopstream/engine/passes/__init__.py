"""What the passes of all analyses share, and those that keep no sums."""
