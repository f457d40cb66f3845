"""What users hold: fits, forecasts and trees."""
