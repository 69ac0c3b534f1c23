"""What a run remembers, and what it takes over from earlier calls."""
