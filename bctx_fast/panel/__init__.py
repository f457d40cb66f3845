"""Jobs over many series."""
