"""Prints figures beside their targets, and fails the benchmark if one is missed."""

import sys


def at_most(name, figure, target):
    return _report(name, figure, f"at most {target:g}", figure <= target)


def at_least(name, figure, target):
    return _report(name, figure, f"at least {target:g}", figure >= target)


def finish(*met):
    sys.exit(0 if all(met) else 1)


def _report(name, figure, target, met):
    print(f"{'ok    ' if met else 'MISSED'} {name}: {figure:.3g} ({target})", flush=True)
    return met
