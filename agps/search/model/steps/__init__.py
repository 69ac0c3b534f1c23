"""Where to simulate next: the best point of the model within a trust region."""
