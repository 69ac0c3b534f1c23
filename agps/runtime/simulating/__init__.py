"""An evaluator as a run uses it: trials in, checked outputs out."""
