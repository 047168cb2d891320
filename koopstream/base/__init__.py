"""What every room needs: errors, checks of options, threads, progress and safe writes."""
