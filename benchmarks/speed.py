"""Time bayes_sae beside Bambi, svy-sae and statsmodels on the same work, and check the answers.

The peers are installed from PyPI into an environment of their own. Every task starts with empty
compilation caches, so "first" counts compilation and "later" does not.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import show

PEERS = ["bambi", "nutpie", "svy-sae", "statsmodels", "pyarrow"]
SECTIONS = ["fit", "two_fold", "reml", "predict", "bootstrap", "scale", "other"]


class Runner:
    def __init__(self, folder, peers):
        self.folder, self.peers, self.rows, self.ratios = Path(folder), peers, {}, {}

    def __call__(self, label, task, *arguments, checkout=None):
        python = (
            sys.executable if task.startswith(("our", "numpy", "write")) else self._peer_python()
        )
        cache = tempfile.mkdtemp(dir=self.folder)
        caches = {
            "HOME": cache,
            "XDG_CACHE_HOME": cache,
            "NUMBA_CACHE_DIR": cache,
            "PYTENSOR_FLAGS": f"base_compiledir={cache}",
        } | ({"PYTHONPATH": checkout} if checkout else {})
        command = [
            python,
            "-W",
            "ignore",
            Path(__file__).with_name("speed_tasks.py"),
            task,
            *map(str, arguments),
        ]
        done = subprocess.run(command, env=os.environ | caches, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"{label} failed:\n{done.stderr[-3000:]}")
        result = json.loads(done.stdout.splitlines()[-1])
        if label:
            self.rows[label] = result
            print(label, result, flush=True)
        return result

    def _peer_python(self):
        if self.peers is None:
            self.peers = self.folder / "peers" / "bin" / "python"
            subprocess.run([sys.executable, "-m", "venv", self.folder / "peers"], check=True)
            subprocess.run([self.peers, "-m", "pip", "install", "-q", *PEERS], check=True)
        return self.peers


def agree(ours, theirs, tolerance):
    np.testing.assert_allclose(
        ours["answer"], theirs["answer"], rtol=tolerance, err_msg="The answers differ."
    )


def fit(run):
    ours, peer = run("fit, income", "our_fit"), run("fit, income: Bambi", "bambi_fit")
    agree(ours, peer, 0.01)
    for call in ("first", "later"):
        run.ratios[f"ESS per second over Bambi's, {call} call"] = (
            ours["ess"] / ours[call] / (peer["ess"] / peer[call])
        )
    run.ratios["time of 10 times the rows"] = (
        run("fit, 10 times the rows", "our_fit", 10)["later"] / ours["later"]
    )
    run("fit, 5,000 domains", "our_fit", 1, 5000)


def two_fold(run):
    ours, peer = run("two-fold", "our_two_fold"), run("two-fold: Bambi", "bambi_two_fold")
    agree(ours, peer, 0.01)
    run.ratios["two-fold, ESS per second over Bambi's, first call"] = (
        ours["ess"] / ours["first"] / (peer["ess"] / peer["first"])
    )
    smaller = run("two-fold, a tenth of the size", "our_two_fold", 1000)
    run.ratios["two-fold, time of 10 times the size"] = ours["later"] / smaller["later"]


def reml(run):
    ours, peer = run("REML, income", "our_reml"), run("REML, income: MixedLM", "mixedlm_reml")
    agree(ours, peer, 0.01)
    run.ratios["REML from the tables, times as fast as MixedLM"] = peer["later"] / ours["later"]
    run.ratios["REML with matrices built, times as fast as MixedLM"] = (
        peer["declared"] / ours["declared"]
    )


def predict(run):
    for kind in ("additive", "ranked"):
        ours, peer = (
            run(f"predict, {kind}", "our_prediction", kind),
            run(f"predict, {kind}: svy-sae", "svy_sae", kind),
        )
        agree(ours, peer, 0.02)
        for call in ("first", "later"):
            run.ratios[f"predict, {kind}, {call} call, times as fast as svy-sae's later"] = (
                peer["later"] / ours[call]
            )
    normals = run("NumPy's normals on two threads", "numpy_normals")
    run.ratios["predict, time over NumPy's normals"] = (
        run.rows["predict, additive"]["later"] / normals["later"]
    )


def bootstrap(run, replicates=20):
    ours = run(f"EBP, {replicates} replicates", "our_bootstrap", replicates)
    peer = run(f"EBP, {replicates} replicates: svy-sae", "svy_sae", "additive", replicates)
    agree(ours, peer, 0.02)
    run.ratios["bootstrap, times as fast as svy-sae"] = peer["later"] / ours["later"]
    run.ratios["bootstrap, mean se over svy-sae's"] = ours["se"] / peer["se"]


def scale(run):
    small, large = (
        run(f"predict, {units:.0e} units", "our_prediction", "additive", units)
        for units in (10**6, 10**7)
    )
    for call in ("first", "later"):
        run.ratios[f"time of 10 times the units, {call} call"] = large[call] / small[call]
    run("", "write_parquet", run.folder / "census.parquet", 5 * 10**7)
    run(
        "predict, 5e7 units from Parquet",
        "our_prediction",
        "additive",
        run.folder / "census.parquet",
    )


def other(run):
    grid = run("20 scenarios of ratio, with their table", "our_sensitivity")
    run.ratios["20 scenarios, time over one prediction"] = grid["later"] / grid["one"]
    run("predict, income, 4,000 draws", "our_income_prediction")


def beside(run, checkout):
    """Our own tasks, here and in another checkout."""
    for task in (
        "our_fit",
        "our_fit 10",
        "our_fit 1 5000",
        "our_reml",
        "our_prediction additive",
        "our_prediction ranked",
        "our_bootstrap 20",
        "our_sensitivity",
        "our_income_prediction",
        "our_income_ebp",
    ):
        ours, theirs = run(task, *task.split()), run("", *task.split(), checkout=checkout)
        for measure in ("first", "later", "peak_gb"):
            run.ratios[task, measure] = ours[measure] / theirs[measure]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--peers", help="the Python of an environment that already has the peers")
    parser.add_argument("--beside", help="a checkout of bayes_sae to time instead of the peers")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        runner = Runner(folder, arguments.peers)
        if arguments.beside:
            beside(runner, arguments.beside)
        else:
            for section in arguments.only:
                globals()[section](runner)
    show(
        "Seconds and peak memory",
        pd.DataFrame.from_dict(runner.rows, orient="index").reindex(
            columns=["first", "later", "peak_gb", "ess"]
        ),
    )
    show("Ratios", pd.Series(runner.ratios), 2)
