"""Threads, streamed populations and a real Dask cluster give the same draws."""

import os
import signal
import subprocess
import sys
import time

import dask.dataframe as dd
import pandas as pd
import pytest
from distributed import Client
from support import QUICK, make_survey, make_units

import bayes_sae as bs
from bayes_sae.data import population

UNITS = make_units(domains=5, size=9000, sampled=40).assign(x=lambda table: table.x.round(3))
INDICATORS = ["total", bs.poverty_rate(15), "gini"]
OPTIONS = {"excluded": bs.ExcludedPrior(shift=-0.1, domain_sd=0.1), "draws": 40, "seed": 1}


@pytest.fixture(scope="module")
def client():
    with Client(
        n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0", host="127.0.0.1"
    ) as client:
        yield client


@pytest.fixture(scope="module")
def fit():
    return bs.NestedError("log(y) ~ x", informative=True).fit(
        make_survey(UNITS, cut=True, weight="w"), **QUICK
    )


@pytest.mark.parametrize("indicators", ["total", INDICATORS], ids=["additive", "ranked"])
def test_threads_and_workers(fit, client, indicators):
    one = fit.predict(indicators, threads=1, **OPTIONS)
    assert one.draws.equals(fit.predict(indicators, threads=2, **OPTIONS).draws)
    assert one.draws.equals(fit.predict(indicators, client=client, **OPTIONS).draws)


@pytest.mark.parametrize("source", ["parquet", 3, 11])
def test_however_the_rows_are_partitioned(fit, source, monkeypatch):
    monkeypatch.setattr(population, "STREAM_ABOVE", 1000)
    monkeypatch.setattr(population, "BATCH_ROWS", 7000)
    rows = UNITS.drop(columns="y").sample(frac=1, random_state=1, ignore_index=True)
    rows.to_parquet("census.parquet")
    register = bs.Population(
        "census.parquet" if source == "parquet" else dd.from_pandas(rows, npartitions=source),
        included="inside",
    )
    assert register.streamed
    survey = bs.Survey(fit.survey.sample, register, domain="area", unit="id", weight="w")
    fit.save("fit.nc")
    for by in (None, "group"):
        assert (
            bs.Fit.load("fit.nc", survey)
            .predict(INDICATORS, by=by, **OPTIONS)
            .draws.equals(fit.predict(INDICATORS, by=by, **OPTIONS).draws)
        )
    pd.testing.assert_frame_equal(
        bs.eblup(survey, "y ~ x").table(), bs.eblup(fit.survey, "y ~ x").table()
    )


def test_bootstraps_and_studies_on_a_cluster(client):
    units = make_units()

    def bootstrap(**options):
        return bs.ebp(make_survey(units), "log(y) ~ x", replicates=10, seed=1, **options)

    def study(**options):
        estimators = {
            "EBLUP": lambda survey: bs.eblup(survey, "y ~ x", mse="bootstrap", replicates=3)
        }
        return bs.run_study(
            units,
            bs.Stratified(8),
            estimators,
            domain="area",
            response="y",
            replicates=7,
            seed=1,
            **options,
        )

    for work in (bootstrap, study):
        pd.testing.assert_frame_equal(work(client=client).table(), work().table())


def test_a_worker_that_dies_costs_time_only(fit, client, tmp_path):
    marker, parent = tmp_path / "died", os.getpid()

    def fatal_once(y):
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return y.max()

    indicator = bs.Indicator("largest", fatal_once)
    assert fit.predict(indicator, client=client, **OPTIONS).draws.equals(
        fit.predict(indicator, **OPTIONS).draws
    )
    assert marker.exists()


@pytest.mark.skipif(sys.platform == "win32", reason="It sends a POSIX signal.")
@pytest.mark.parametrize("work", ["model.fit(survey, draws=10**6)", "fit.predict('gini')"])
def test_ctrl_c_stops_work_that_would_take_minutes(work):
    program = f"""
import signal, bayes_sae as bs
signal.signal(signal.SIGINT, signal.default_int_handler)
units = bs.generate_outlets(1).assign(copies=300)
survey = bs.Survey(units[::20], bs.Population(units, count="copies"), domain="province")
model = bs.NestedError("log(sales) ~ log(purchases)")
fit = model.fit(survey)
print("started", flush=True)
{work}
"""
    with subprocess.Popen(
        [sys.executable, "-c", program], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        process.stdout.readline()
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        try:
            assert "KeyboardInterrupt" in process.communicate(timeout=60)[1]
            assert process.returncode == -signal.SIGINT
        finally:
            process.kill()


def test_frequentist_work_does_not_load_pymc():
    program = """
import sys, bayes_sae as bs
survey = bs.example_survey("informative")
bs.compare(bs.direct(survey, "y"), bs.ebp(survey, "y ~ x", replicates=2)).table()
bs.informativeness(survey, "y ~ x")
print(sorted({"pymc", "pytensor", "arviz", "matplotlib", "dask"} & set(sys.modules)))
"""
    assert (
        subprocess.run(
            [sys.executable, "-c", program], capture_output=True, text=True
        ).stdout.strip()
        == "[]"
    )
