"""Time and memory of read_table against pandas.read_csv, on a generated register.

Each reading runs in a fresh process, and the readers take turns. A figure is the median over the
repeats. Time leaves out imports; peak memory is that of the whole process.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import show

PROGRAM = """
import json, sys, time
import pandas as pd
{setup}
path, options = sys.argv[1], json.loads(sys.argv[2])
wall, processor = time.perf_counter(), time.process_time()
table = {call}
wall, processor = time.perf_counter() - wall, time.process_time() - processor
peak = next(int(line.split()[1]) for line in open("/proc/self/status") if "VmHWM" in line)
print(json.dumps([wall, processor, peak / 1e6, {check}]))
"""
WHOLE = "float(table.turnover.sum())"
READERS = {
    "pandas": {"setup": "", "call": "pd.read_csv(path, **options)", "check": WHOLE},
    "read_table": {
        "setup": "import bayes_sae as bs",
        "call": "bs.read_table(path)",
        "check": WHOLE,
    },
    "streamed": {
        "setup": "import bayes_sae as bs",
        "call": "[f.turnover.sum() for f in bs.Population(path).frames(['region', 'turnover'])]",
        "check": "float(sum(table))",
    },
}
STYLES = {"plain": {}, "decimal commas": {"sep": ";", "decimal": ","}, "quoted": {"quoting": 2}}


def register(rows):
    rng = np.random.default_rng(1)
    regions = [f"Region {code}" for code in range(200)]
    return pd.DataFrame(
        {
            "id": np.arange(rows),
            "region": pd.Categorical.from_codes(rng.integers(0, 200, rows), regions),
            "sector": pd.Categorical.from_codes(rng.integers(0, 3, rows), ["farm", "mill", "shop"]),
            "staff": rng.integers(1, 500, rows),
            "growth": rng.normal(size=rows).round(4),
            "turnover": rng.lognormal(8, 1, rows).round(2),
        }
    )


def measure(reader, path, options):
    options = {name: value for name, value in options.items() if name != "quoting"}
    command = [sys.executable, "-c", PROGRAM.format(**READERS[reader]), path, json.dumps(options)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**7)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    for style, options in STYLES.items():
        with tempfile.TemporaryDirectory() as folder:
            large, small = Path(folder, "large.csv"), Path(folder, "small.csv")
            register(arguments.rows).to_csv(large, index=False, **options)
            register(arguments.rows // 10).to_csv(small, index=False, **options)
            cases = {name: (name, large) for name in READERS} | {"a tenth": ("read_table", small)}
            runs = [
                [measure(*case, options) for case in cases.values()]
                for _ in range(arguments.repeats)
            ]
        columns = ["wall, s", "processor, s", "peak, GB", "sum"]
        table = pd.DataFrame(np.median(runs, axis=0), list(cases), columns)
        sums = table.pop("sum")
        np.testing.assert_allclose(sums[list(READERS)], sums["pandas"], rtol=1e-9)
        table.loc["read_table / pandas"] = table.loc["read_table"] / table.loc["pandas"]
        table.loc["read_table / a tenth"] = table.loc["read_table"] / table.loc["a tenth"]
        show(f"{arguments.rows:,} rows, {style}", table, 2)
