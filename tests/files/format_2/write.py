"""How the files of format version 2 were made, from generated data. They must never be remade."""

import pandas as pd

import bayes_sae as bs

units = pd.read_csv("../format_1/units.csv")
population = bs.Population(units.drop(columns="y"), included="inside")
survey = bs.Survey(units[units.sampled], population, domain="area", unit="id", weight="w")
fit = bs.NestedError("log(y) ~ group", variance="x", informative=True).fit(
    survey, draws=20, chains=1, seed=1
)
fit.save("fit.nc")
fit.predict(["total", bs.poverty_rate(15)], seed=1).save("estimates.nc")
bs.direct(survey, "y", indicators=["mean", bs.poverty_rate(15)]).save("direct.nc")
