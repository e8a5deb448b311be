"""Seeds, threads, Dask and the terminal."""
