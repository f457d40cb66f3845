"""Files to pandas Series. Nothing here knows of models."""
