"""Drives a search: scheduling, cancellation, budgets and events."""
