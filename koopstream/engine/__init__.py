"""The streaming engine, and what every analysis builds on: sums, stores, bases, passes and resampling."""
