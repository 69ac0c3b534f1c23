"""What the samples of any method show about the cost and its precisions."""
