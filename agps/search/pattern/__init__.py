"""This package holds the paper's building blocks: meshes, poll directions, and steps that respect the boundary."""
