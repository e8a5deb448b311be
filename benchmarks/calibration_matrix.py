"""Hold every estimator's bias, error and coverage against repeated sampling, cell by cell."""

import argparse
import sys
from functools import partial

import pandas as pd
from calibration.cells import cells
from calibration.registry import ESTIMATORS
from calibration.trial import MORE, judge
from common import in_parallel, show

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("estimators", nargs="*", default=list(ESTIMATORS))
    parser.add_argument("--output", help="a CSV file for every cell's figures")
    parser.add_argument(
        "--more", type=int, default=MORE, help="times the replicates, where a verdict is close"
    )
    arguments = parser.parse_args()
    wanted = [cell for name in arguments.estimators for cell in cells(name)]
    matrix = pd.DataFrame(in_parallel(partial(judge, more=arguments.more), wanted))
    if arguments.output:
        matrix.to_csv(arguments.output, index=False)
    show("Cells", pd.crosstab(matrix.estimator, matrix.verdict, margins=True))
    held = matrix[matrix.verdict == "holds"].groupby("estimator")[["bias", "ratio", "coverage"]]
    show("Medians of the cells that hold", held.median())
    warned = matrix[matrix.verdict == "warns"]
    show(
        "Cells that warn",
        warned.groupby([warned.reason.str.split(": ").str[1], "estimator"]).size(),
    )
    judged = matrix[matrix.verdict.isin(["holds", "warns"])].groupby("verdict")
    show(
        "Share of cells that would fail with a planted fault",
        judged[["fails_doubled", "fails_overconfident"]].mean(),
    )
    off = matrix[matrix.verdict == "OFF"]
    show("Cells that are off without a warning", off.drop(columns=["estimator", "verdict"]))
    sys.exit(len(off) > 0)
