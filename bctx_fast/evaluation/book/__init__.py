"""The risk of a book of positions, its backtest, and its report."""
