"""The page of a report, and its sections on each kind of result."""
