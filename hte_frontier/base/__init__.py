"""What every folder uses: checks, options, frames, progress, threads, compiling and calls to R."""
