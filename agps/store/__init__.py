"""A cache directory holds one journal for each run, which is the record, and a database that indexes them all."""
