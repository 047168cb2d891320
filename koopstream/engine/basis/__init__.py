"""Functions of frames. `koopstream.basis` has their public names."""
