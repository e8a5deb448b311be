"""Files as people save them."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import corn_counties, corn_survey, data

import bayes_sae as bs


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
