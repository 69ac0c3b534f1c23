"""`agps serve` runs this package. `app` and `hosting` need the `serve` extra. docs/http.md describes the protocol."""
