"""What `agps serve` runs. `app` and `hosting` need the `serve` extra. docs/http.md describes the protocol."""
