"""`Trajectories`, the views behind them, and writing them. Nothing here knows a format's insides."""
