"""What the benchmarks share: the public data sets, and running cases on every core."""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pandas as pd

DATA = Path(os.environ.get("BAYES_SAE_SHARED", Path(__file__).parents[2] / "shared")) / "data"


def read(name):
    if not DATA.is_dir():
        raise SystemExit(f"This benchmark needs the public data sets in {DATA}.")
    return pd.read_csv(DATA / name)


def replicates(description, default):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, default=default)
    return parser.parse_args().replicates


def _quiet():
    warnings.simplefilter("ignore")


def in_parallel(function, cases):
    """Results in order. Each case has its own seed, so the number of workers changes nothing."""
    os.environ.update(BAYES_SAE_THREADS="1", OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    workers = int(os.environ.get("BENCHMARK_WORKERS", os.cpu_count()))
    with ProcessPoolExecutor(workers, get_context("spawn"), _quiet) as pool:
        return list(pool.map(function, cases))


def show(title, table, digits=3):
    print(f"\n{title}\n{table.round(digits).to_string()}", flush=True)
