"""This package works out what identifies a simulation, and what else might change its results.

- `fingerprint`: the key of a Python simulation, from its code and values. It can never change
- `contents`: the same walk through them, finer and wider
- `footprint`: the files that Python code opens while it simulates
- `files`, `system`: digests of files and folders, the environment and the libraries
- `survey`: all of these surroundings together, and how two surveys differ

A difference in the surroundings is only a doubt, which a run settles by simulating again. So they can be generous.
"""
