"""Plain records to a file, and back."""
