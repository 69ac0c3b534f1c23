"""This package holds what is to be solved: variables, constraints and precision rules, checked and made exact."""
