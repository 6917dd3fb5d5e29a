"""The bootstrap on two workers and on a local Dask cluster, against one process.

    python examples/benchmarks/parallel.py [--quick] [--seconds 30] [--windows 8000]

It needs two idle cores. The time on joblib's workers includes starting them; the Dask cluster is
running already, as a user's would be. It listens on the loopback interface only.
"""

import argparse
import time
from importlib.util import find_spec

from joblib import parallel_config
from threadpoolctl import threadpool_limits

import sklearn_window as sw


def run(y, count, n_jobs):
    start = time.perf_counter()
    found = sw.inference.bootstrap(
        sw.WindowWeibull(), y, n_resamples=count, n_jobs=n_jobs, random_state=0
    )
    return time.perf_counter() - start, found.replicates


def show(label, outcome, serial):
    difference = (outcome[1] - serial[1]).abs().max(axis=None)
    assert difference < 1e-9, f"{label} gave other resamples"
    print(f"{label:28} {outcome[0]:6.1f} s {serial[0] / outcome[0]:6.2f} times", flush=True)


def on_dask(y, count):
    import dask
    from distributed import Client, LocalCluster

    malloc = {"MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}
    dask.config.set({"distributed.nanny.pre-spawn-environ": malloc | {"OMP_NUM_THREADS": 1}})
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, **options)
    with cluster, Client(cluster), parallel_config("dask"):
        return run(y, count, -1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small job, to check the script")
    parser.add_argument("--seconds", type=float, default=30, help="of the job in one process")
    parser.add_argument("--windows", type=int, default=8000, help="each has about 8 rows")
    arguments = parser.parse_args()
    dist = sw.distributions.Weibull(1.4)
    y = sw.datasets.make_windows(dist, n_windows=arguments.windows, random_state=0)
    with threadpool_limits(1):
        count = 20
        if not arguments.quick:
            each = (run(y, 220, 1)[0] - min(run(y, 20, 1)[0] for _ in range(2))) / 200
            count = int(arguments.seconds / each)
        print(f"{count:,} resamples of {len(y):,} rows")
        serial = run(y, count, 1)
        show("one process", serial, serial)
        show("two workers", run(y, count, 2), serial)
        if find_spec("distributed") and not arguments.quick:
            show("Dask with two workers", on_dask(y, count), serial)
