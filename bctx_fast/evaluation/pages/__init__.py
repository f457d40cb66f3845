"""What the reports of backtests and races say. `report/` holds their record, and lays it out."""
