"""What every floor uses: the JIT, checks, errors, progress, workers and safe writes."""
