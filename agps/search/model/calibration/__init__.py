"""The model search for least squares: it models each residual, not their sum."""
