"""This package drives a search, and sees to scheduling, cancellation, budgets and events."""
