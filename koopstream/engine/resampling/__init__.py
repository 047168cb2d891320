"""Error bars and held-out scores: one way to resample the folds, and one to split them."""
