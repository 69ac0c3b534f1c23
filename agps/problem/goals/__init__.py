"""This package holds what a run is after. Every goal is a view of the outputs that the simulator gave."""
