"""What the HTML reports of a backtest and of a race say. `report/` lays them out."""
