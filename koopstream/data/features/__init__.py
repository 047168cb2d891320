"""The features of MD frames. `koopstream.features` has their public names."""
