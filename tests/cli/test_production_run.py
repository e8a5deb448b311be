"""The options of a production run, from the command line."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from support import make_units
from writers import saved

from bayes_sae.cli import main

UNITS = make_units(domains=30, sampled=15)


def first_page(path="report.html"):
    page = Path(path).read_text(encoding="utf-8")
    return re.sub("<img.*?>", "", page[page.index("<header>") : page.index("</header>")])


def test_the_command_line_takes_the_options_of_a_production_run(capsys):
    units = UNITS.assign(region=UNITS.area % 5, block=UNITS.area // 5, line=17)
    halves = np.random.default_rng(1).choice([0.5, 1.5], (len(units), 8))
    sample = units.join(pd.DataFrame(halves * units[["w"]].to_numpy()).add_prefix("rep"))
    saved(sample[units.sampled], "sample.csv"), saved(units, "register.csv")
    words = (
        "estimate --sample sample.csv --population register.csv --domain region block --out out "
        "--weight w --replicate-weights rep* --replicate-type fay --method ebp --weighted --select "
        "--transform log --shift estimate --replicates 3 --threshold 0.3 --seed 1 --unit id "
        "--indicator poverty_rate:0.6median poverty_gap:line --formula y~x+persons"
    )
    assert main(words.split()) == 0
    table = pd.read_excel("out/estimates.xlsx")
    assert {"region", "block", "unreliable"} <= set(table) and table.method[0] == "weighted EBP"
    assert pd.read_csv("out/selection.csv").term[1] == "x"
    assert "against direct" in first_page("out/report.html")
