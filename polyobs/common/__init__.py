"""What every layer uses: arrays, progress, threads, and writes that are whole or not at all."""
