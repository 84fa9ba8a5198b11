"""Prints npi-dist's scenarios a second by the clock: `product.py JOB STORE SCENARIOS WORKERS`.

The time covers reading the job, starting Dask, simulating, storing and reducing. Imports and compiling come before it.
"""

import sys
import time

import npi_dist

if __name__ == "__main__":
    job, store, scenarios, workers = sys.argv[1], sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
    npi_dist.submit(job, store, scenarios=scenarios // 100, overwrite=True)
    start = time.perf_counter()
    npi_dist.submit(job, store, scenarios=scenarios, workers=workers, overwrite=True)
    print(scenarios / (time.perf_counter() - start))
