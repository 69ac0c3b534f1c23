"""What a run says at its end: its result, why it ended, and reasons to doubt it."""
