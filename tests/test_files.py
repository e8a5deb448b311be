"""Files as people save them, and the command line."""

import gzip
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import corn_counties, corn_survey, data, make_units

import bayes_sae as bs
from bayes_sae.cli import main


def text(encoding="utf-8", title="", gaps=False, zipped=False, **options):
    def write(table, path):
        lines = table.to_csv(index=False, **options).splitlines()
        content = (title + ("\r\n\r\n" if gaps else "\n").join(lines) + "\n").encode(encoding)
        Path(path).write_bytes(gzip.compress(content) if zipped else content)

    return write


FORMS = {
    "mark.csv": text("utf-8-sig"),
    "wide.txt": text("utf-16", sep="\t"),
    "western.csv": text("cp1252", sep=";", decimal=","),
    "quoted.csv": text(decimal=","),
    "title.csv": text(title="Maïs, Iowa\n\n", gaps=True),
    "packed.csv.gz": text(zipped=True),
    "book.xlsx": lambda table, path: table.to_excel(path, index=False, startrow=2),
    "columns.parquet": lambda table, path: table.to_parquet(path),
    "stata.dta": lambda table, path: table.to_stata(path, write_index=False, version=118),
    "spss.sav": pyreadstat.write_sav,
}


@pytest.mark.parametrize("form", FORMS)
def test_corn_in_every_form(form):
    FORMS[form](data("corn_segments.csv").assign(place="Côte"), f"sample_{form}")
    FORMS[form](corn_counties(), f"counties_{form}")
    survey = bs.Survey(
        f"sample_{form}",
        bs.Population.from_means(f"counties_{form}", size="PopnSegments"),
        domain="County",
    )
    assert set(survey.sample.place) == {"Côte"}
    found, expected = (
        bs.eblup(s, "CornHec ~ CornPix + SoyBeansPix").table() for s in (survey, corn_survey())
    )
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, rtol=1e-12)


def test_codes_and_ambiguities():
    Path("codes.csv").write_text("region,code,y\nNA,01,NA\nRM,10,2.5\n")
    table = bs.read_table("codes.csv")
    assert (table.region.tolist(), table.code.tolist(), table.y.isna().tolist()) == (
        ["NA", "RM"],
        ["01", "10"],
        [True, False],
    )
    Path("marks.csv").write_text("region;y\na;1,234\nb;2,500\n")
    with pytest.raises(bs.InputError, match="decimal="):
        bs.read_table("marks.csv")
    assert bs.read_table("marks.csv", decimal=",").y.tolist() == [1.234, 2.5]


@pytest.mark.parametrize("seed", range(4))
def test_random_files_give_the_right_table_or_an_error(seed):
    rng, read = np.random.default_rng(seed), 0
    words = ["NA", "São Tomé", "a,b", "a;b", 'say "hi"', "x\ty", "north", "1st"]
    for _ in range(60):
        rows = rng.integers(2, 9)
        columns = {
            "name": ["north", *rng.choice(words, rows - 1)],
            "code": [f"0{k}" for k in rng.integers(0, 99, rows)],
            "count": rng.integers(-5, 10**6, rows),
            "año value": (rng.normal(size=rows) * 10.0 ** rng.integers(0, 7)).round(
                rng.integers(1, 5)
            ),
        }
        table = pd.DataFrame(columns).iloc[:, rng.permutation(4)[: rng.integers(1, 5)]]
        look = {
            "sep": rng.choice(list(",;\t")),
            "decimal": rng.choice(list(".,")),
            "gaps": rng.random() < 0.3,
            "zipped": rng.random() < 0.2,
        }
        title = rng.choice(["", "", "Survey of 2024\n\n"]) if table.shape[1] > 1 else ""
        text(
            rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
            str(title),
            **{k: v.item() if hasattr(v, "item") else v for k, v in look.items()},
        )(table, "table.csv")
        try:
            found = bs.read_table("table.csv")
        except bs.InputError:
            continue
        read += 1
        pd.testing.assert_frame_equal(
            found, table, check_dtype=False, check_column_type=False, obj=repr((look, title, table))
        )
    assert read > 45


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"\x00\x01\x02" * 50,
        b"PK\x03\x04junk",
        b"\x1f\x8bjunk",
        b"a,b\n",
        b"a,b\n1,2,3\n",
        b'a,b\n"1,2\n',
        b"a,a\n1,2\n",
    ],
)
def test_broken_files(content):
    Path("broken.csv").write_bytes(content)
    with pytest.raises(bs.InputError, match=r"broken\.csv"):
        bs.read_table("broken.csv")


@pytest.fixture
def command():
    units = make_units()
    units[units.sampled].to_csv("sample.csv", index=False)
    units.drop(columns="y").to_csv("register.csv", index=False)
    files = (
        "estimate --sample sample.csv --population register.csv --domain area --unit id "
        "--included inside --weight w --out out --seed 1"
    )
    return [*files.split(), "--formula", "y ~ x"]


def library_survey():
    return bs.Survey(
        "sample.csv",
        bs.Population("register.csv", included="inside"),
        domain="area",
        unit="id",
        weight="w",
    )


def test_estimate_is_the_library(command):
    options = (
        "--transform log --informative --draws 100 --indicator total "
        "poverty_rate:15 --excluded ratio=0.8 slope_shift[x]=0.1"
    )
    assert (
        main(
            [
                *command,
                *options.split(),
                "--sensitivity",
                "shift=0,0.1",
                "--compare",
                "hajek",
                "ebp",
                "--replicates",
                "5",
            ]
        )
        == 0
    )
    fit = bs.NestedError("y ~ x", transform="log", informative=True).fit(
        library_survey(), draws=100, seed=1
    )
    prior = bs.ExcludedPrior(ratio=0.8, slope_shift={"x": 0.1})
    pd.testing.assert_frame_equal(
        pd.read_csv("out/estimates.csv"),
        fit.predict(["total", bs.poverty_rate(15)], excluded=prior, seed=1).table(),
    )
    assert pd.read_csv("out/sensitivity.csv").scenario.unique().tolist() == ["shift=0", "shift=0.1"]
    assert pd.read_csv("out/comparison.csv").method.unique().tolist() == [
        "Bayesian",
        "Hájek",
        "EBP",
    ]
    assert bs.Fit.load("out/fit.nc", library_survey()).seed == 1


@pytest.mark.parametrize("source", ["census", "pilot"])
def test_estimate_takes_the_effects_and_a_measured_prior(command, source):
    earlier = make_units(seed=2)
    earlier[~earlier.inside | (source == "census")].to_csv("earlier.csv", index=False)
    options = f"--flexible --cluster group --no-clusters --{source} earlier.csv --compare ebp"
    formula = ["--formula", "log(y) ~ s(x)", "--replicates", "5"]
    assert main([*command, *formula, *options.split(), "--draws", "50", "--no-checks"]) == 0
    notes = " ".join(bs.Estimates.load("out/estimates.nc").notes)
    assert "flexible=True, clusters=False" in notes
    assert f"{source} {'sample ' * (source == 'pilot')}of {(~earlier.inside).sum()} " in notes


def test_estimate_lists_outliers(command):
    sample = pd.read_csv("sample.csv")
    sample.loc[7, "y"] *= 1000
    sample.to_csv("sample.csv", index=False)
    options = "--transform log --errors student --draws 100 --chains 1 --no-checks"
    assert main([*command, *options.split()]) == 0
    assert pd.read_csv("out/outliers.csv")["index"].tolist() == [7]


def test_estimate_reaches_every_baseline(command):
    others = (
        "horvitz_thompson post_stratified lcal lcaln synthetic reg alt mre "
        "composite pseudo_eblup pfeffermann_sverchkov"
    )
    assert (
        main(
            [
                *command,
                "--method",
                "eblup",
                "--group",
                "group",
                "--replicates",
                "5",
                "--compare",
                *others.split(),
            ]
        )
        == 0
    )
    assert pd.read_csv("out/comparison.csv").method.nunique() == 12
    pd.testing.assert_frame_equal(
        pd.read_csv("out/estimates.csv"), bs.eblup(library_survey(), "y ~ x").table()
    )


@pytest.mark.parametrize(
    "bad",
    [
        "--domain areas",
        "--sample none.csv",
        "--method eblup --drift x",
        "--excluded ratio=big",
        "--excluded rate=1",
        "--indicator poverty_rate",
        "--out sample.csv",
        "--shift 1",
        "--clusters",
        "--pilot-weight w",
        "--level 95",
    ],
)
def test_bad_input_gives_one_message(command, bad, capsys):
    assert main([*command, *bad.split()]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert not Path("out").exists()


@pytest.mark.slow
def test_demo():
    done = subprocess.run(
        [sys.executable, "-m", "bayes_sae", "demo", "--out", "demo"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert all(
        word in done.stdout for word in ("true", "direct", "EBLUP", "Bayesian", "P48", "ratio=0.8")
    )
    assert Path("demo/demo.png").read_bytes().startswith(b"\x89PNG")
