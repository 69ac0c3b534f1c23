"""The paper's building blocks: meshes, the directions of a poll, and steps that respect the boundary."""
