"""Where blocks run: in this thread, on Dask workers in this process, or on a Dask scheduler elsewhere."""
