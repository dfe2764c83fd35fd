"""What every folder uses: validation, options, frames, progress, threads, compiling and calls to
R."""
