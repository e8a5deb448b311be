"""Predict a generated register on Dask, with one worker and two, and at two sizes.

The scheduler and the workers are processes of their own, with a thread each. The time runs from
declaring the survey to the table, less the fit. Each run has a fresh client.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from common import show
from speed_tasks import FORMULA, LINE, census_part, census_sample

ROWS = 250_000  # of a partition
# As docs/data.md advises.
KEEP_MEMORY = {"MALLOC_MMAP_THRESHOLD_": "33554432", "MALLOC_TRIM_THRESHOLD_": "67108864"}


def measure(address, files):
    import dask.dataframe as dd
    from distributed import Client

    import bayes_sae as bs

    with Client(scheduler_file=address) as client:
        client.run(bs.Log)  # so that the workers' imports are not timed
        start = time.perf_counter()
        register = dd.from_map(pd.read_parquet, files, meta=census_part(1, 1)[:0])
        survey = bs.Survey(census_sample(), register, domain="area")
        declared = time.perf_counter() - start
        fit = bs.NestedError(FORMULA).fit(survey, seed=1)
        start = time.perf_counter()
        table = fit.predict(
            ["mean", bs.poverty_rate(LINE)], draws=400, client=client, seed=1
        ).table()
        seconds = declared + time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {"seconds": seconds, "client's peak, GB": peak, "answer": table.estimate.sum()}


def on_cluster(folder, workers, files):
    from distributed import Client

    address = f"{tempfile.mkdtemp(dir=folder)}/scheduler.json"
    local = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
    local += f" --scheduler-file {address}"
    commands = [f"scheduler {local} --port 0", *[f"worker {local} --nthreads 1"] * workers]
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *own.split()],
            env=os.environ | KEEP_MEMORY,
            stderr=subprocess.DEVNULL,
        )
        for own in commands
    ]
    try:
        with Client(scheduler_file=address, timeout=120) as client:
            client.wait_for_workers(workers)
        command = [sys.executable, "-W", "ignore", __file__, "--measure", address, *files]
        return json.loads(subprocess.check_output(command).splitlines()[-1])
    finally:
        for process in processes[::-1]:
            process.terminate()
            process.wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--measure", nargs="+", help=argparse.SUPPRESS)
    if measured := parser.parse_args().measure:
        print(json.dumps(measure(measured[0], measured[1:])))
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder) / f"{k}.parquet") for k in range(40)]
        for seed, file in enumerate(files, start=2):
            census_part(ROWS, seed).to_parquet(file)
        runs = {
            (workers, ROWS * parts): on_cluster(folder, workers, files[:parts])
            for workers, parts in ((2, 4), (2, 40), (1, 40))
        }
    show("By workers and units", pd.DataFrame(runs).T)
