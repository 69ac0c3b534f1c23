"""What users and simulators hand over, in whichever library's types, read into checked plain values."""
