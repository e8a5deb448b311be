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
from bayes_sae.data.sample import population
from bayes_sae.files import columnar
from bayes_sae.files.table import TableFile
from bayes_sae.runtime import dask_frames

UNITS = make_units(domains=5, size=9000, sampled=40).assign(x=lambda table: table.x.round(3))
INDICATORS = ["total", bs.poverty_rate(15), "gini"]
OPTIONS = {"excluded": bs.ExcludedPrior(shift=-0.1, domain_sd=0.1), "draws": 40, "seed": 1}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    """A scheduler and two workers, started as a site would start them."""
    folder = tmp_path_factory.mktemp("cluster")
    local = "--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0"
    local += f" --scheduler-file {folder}/at"
    worker = f"worker {local} --nthreads 1 --local-directory {folder}"
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *words.split()], stderr=subprocess.DEVNULL)
        for words in (f"scheduler {local} --port 0", worker, worker)
    ]
    try:
        with Client(scheduler_file=f"{folder}/at", timeout=120, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield client
    finally:
        for process in processes[::-1]:
            process.terminate()
            process.wait()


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


def on_workers(fit, log):
    """The same fit, of a register whose partitions write down the process that reads them."""
    rows = UNITS.drop(columns="y").sample(frac=1, random_state=1, ignore_index=True)

    def read(part):
        with open(log, "a") as file:
            print(os.getpid(), file=file)
        return rows[part::5][: 0 if part == 5 else None]

    register = bs.Population(dd.from_map(read, range(6), meta=rows[:0]), included="inside")
    survey = bs.Survey(fit.survey.sample, register, domain="area", unit="id", weight="w")
    fit.save("fit.nc")
    return bs.Fit.load("fit.nc", survey)


def test_workers_read_the_register_themselves(fit, client, tmp_path, monkeypatch):
    monkeypatch.setattr(population, "partitions", None)  # nothing may come to this process
    monkeypatch.setattr(dask_frames.Held, "fetched", None)
    with client.as_current():
        apart = on_workers(fit, tmp_path / "log")
    for indicators in ("total", INDICATORS):
        own = apart.predict(indicators, client=client, **OPTIONS)
        assert own.draws.equals(fit.predict(indicators, **OPTIONS).draws)
        pd.testing.assert_frame_equal(own.sizes, fit.predict(draws=1).sizes)
    readers = (tmp_path / "log").read_text().split()
    assert len(readers) == 2 * 6 and str(os.getpid()) not in readers
    tables = [
        bs.ebp(survey, "log(y) ~ x", replicates=3, seed=1, client=own).table()
        for survey, own in ((apart.survey, client), (fit.survey, None))
    ]
    pd.testing.assert_frame_equal(*tables)


@pytest.mark.parametrize("path", ["census.parquet", "census"])
def test_workers_read_parquet_and_keep_an_unlinked_population(client, path, monkeypatch):
    rows, sample = UNITS.drop(columns="y"), UNITS[UNITS.sampled]
    layout = {"row_group_size": 4000} if "." in path else {"partition_cols": ["area"]}
    rows.to_parquet(path, **layout)
    wanted = ["mean", bs.poverty_rate(bs.share_of_median(0.6))]

    def bootstrap(register, **options):
        survey = bs.Survey(sample, register, domain="area")
        settings = {"replicates": 3, "simulations": 4, "seed": 1}
        return [bs.ebp(survey, "log(y) ~ x", own, **settings, **options).table() for own in wanted]

    here = bootstrap(rows)
    monkeypatch.setattr(population, "STREAM_ABOVE", 1000)
    monkeypatch.setattr(columnar, "_PART_ROWS", 10_000)
    with monkeypatch.context() as patch, client.as_current():
        patch.setattr(TableFile, "batches", None)  # nothing may come to this process
        patch.setattr(dask_frames.Held, "fetched", None)
        apart = bootstrap(path, client=client)
    # Workers that lack the file get their units from this process.
    monkeypatch.setattr(population, "on_all_workers", lambda *_: False)
    for first, *others in zip(here, apart, bootstrap(path, client=client), strict=True):
        for other in others:
            pd.testing.assert_frame_equal(first, other)


@pytest.mark.slow
def test_workers_run_the_trees_themselves(client, monkeypatch):
    units = UNITS.assign(y=UNITS.y * (1 + 2 * (UNITS.x > 3) * (UNITS.persons > 2)))
    model, sample = bs.NestedError("log(y) ~ x + persons", adaptive=True), units[units.sampled]
    rows = units.drop(columns="y")
    fit = model.fit(bs.Survey(sample, rows, domain="area", unit="id"), **QUICK)
    assert len(fit.importance())
    fit.save("fit.nc")
    monkeypatch.setattr(population, "partitions", None)
    with client.as_current():
        survey = bs.Survey(sample, dd.from_pandas(rows, npartitions=3), domain="area", unit="id")
        apart = bs.Fit.load("fit.nc", survey).predict(client=client, draws=40, seed=1)
    assert apart.draws.equals(fit.predict(draws=40, seed=1).draws)


def test_other_groups_lines_and_repeated_ids_on_a_cluster(fit, client, tmp_path, monkeypatch):
    monkeypatch.setattr(dask_frames.Held, "fetched", None)
    wanted = [bs.poverty_rate(bs.share_of_median(0.6))], INDICATORS
    with client.as_current():
        apart = on_workers(fit, tmp_path / "log")
        for indicators in wanted:
            own = apart.predict(indicators, by="group", client=client, **OPTIONS)
            assert own.draws.equals(fit.predict(indicators, by="group", **OPTIONS).draws)
        twice = dd.from_pandas(pd.concat([UNITS, UNITS[7:8]], ignore_index=True), npartitions=3)
        with pytest.raises(bs.InputError, match="repeats 1 id, such as 7"):
            bs.Survey(fit.survey.sample, twice, domain="area", unit="id")


def test_a_shuffle_behind_the_register_is_done_once():
    reads = []

    def read(part):
        reads.append(part)
        return UNITS[["area", "x"]][part::8]

    register = dd.from_map(read, range(8), meta=UNITS[["area", "x"]][:0]).shuffle("area")
    assert bs.Survey(UNITS[UNITS.sampled], register, domain="area").N.sum() == len(UNITS)
    assert sorted(reads) == list(range(8))


@pytest.mark.slow
def test_a_worker_that_dies_costs_time_only(fit, client, tmp_path):
    marker, parent = tmp_path / "died", os.getpid()

    def fatal_once(y):
        if os.getpid() != parent and not marker.exists():
            marker.touch()
            os._exit(1)
        return y.max()

    indicator = bs.Indicator("largest", fatal_once)
    assert (
        on_workers(fit, tmp_path / "log")
        .predict(indicator, client=client, **OPTIONS)
        .draws.equals(fit.predict(indicator, **OPTIONS).draws)
    )
    assert marker.exists()


@pytest.mark.skipif(sys.platform == "win32", reason="It sends a POSIX signal.")
@pytest.mark.parametrize("work", ["model.fit(survey, draws=10**6)", "fit.predict('gini')"])
@pytest.mark.slow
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


@pytest.mark.slow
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
