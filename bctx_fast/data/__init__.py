"""Users' series as checked arrays, and what a fit remembers of them."""
