"""Dense algebra: moments in, a frozen model out."""
