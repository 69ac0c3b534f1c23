"""How much is left to gain, and how much of that matters."""
