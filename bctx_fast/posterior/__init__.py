"""One tree, or an average of several, behind one protocol."""
