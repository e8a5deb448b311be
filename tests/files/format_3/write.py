"""How the files of format version 3 were made, from generated data. They must never be remade."""

from pathlib import Path

import pandas as pd

import bayes_sae as bs

units = pd.read_csv(Path(__file__).parents[1] / "format_1" / "units.csv")
days = pd.to_datetime(["2024-03-01", "2024-04-01"]).tz_localize("Europe/Paris")
units["month"] = days[units.id % 2]
units["band"] = pd.cut(units.area, range(units.area.max() + 1))
survey = bs.Survey(units[units.sampled], units.drop(columns="y"), domain="band", time="month")

if __name__ == "__main__":
    fit = bs.NestedError("log(y) ~ x").fit(survey, draws=20, chains=1, seed=1)
    fit.save("fit.nc")
    fit.predict("mean", seed=1).save("estimates.nc")
