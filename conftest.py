"""What the tests and the docstring examples share."""

import os

# The suite runs one process per core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "agg"

import numpy as np
import pandas as pd
import pytest

import bayes_sae as bs


@pytest.fixture(autouse=True)
def _workspace(doctest_namespace, tmp_path, monkeypatch):
    doctest_namespace.update(bs=bs, np=np, pd=pd)
    monkeypatch.chdir(tmp_path)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
