"""Work that runs models: backtests, searches, batches, comparisons, simulation."""
