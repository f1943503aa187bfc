"""What every job needs while it runs: errors, notices, progress, threads and staged outputs."""
