"""What a pass leaves: the record of a job, which runs it read, and its file."""
