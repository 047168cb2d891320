"""One reader for each format, behind `Trajectories`."""
