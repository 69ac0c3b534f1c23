"""How limits on outputs enter a search that knows only one number for each point."""
