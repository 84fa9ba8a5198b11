"""Compiled loops over plain arrays. They release the GIL and know nothing of jobs or stores."""
