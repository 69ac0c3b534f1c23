"""This package reads what users and simulators hand over, in any library's types, into checked plain values."""
