"""The mergeable value that a pass produces, and its file."""
