"""What every layer uses: the JIT, checks, errors, progress, workers and safe writes."""
