"""This package holds the space that the search moves in: exact coordinates, and the feasible set in them."""
