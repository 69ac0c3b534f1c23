"""Whatever might change a simulation's results, but is not in its fingerprint.

A difference here is only a doubt, which a run settles by simulating again. So this can be generous.

- `contents`: a finer and wider reading of Python code and values than the fingerprint's
- `footprint`: the files that Python code opens while it simulates
- `files`: digests of files and folders
- `system`: the environment and the libraries
- `survey`: all of these together, and how two surveys differ
"""
