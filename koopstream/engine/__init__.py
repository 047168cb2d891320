"""Plan pieces, run them, merge them in order, and checkpoint. It does not know what is being summed."""
