"""How the files of format version 1 were made, from generated data. They must never be remade.

Run once under each PyMC generation: python write.py
"""

import pandas as pd
import pymc as pm

import bayes_sae as bs

units, generation = pd.read_csv("units.csv"), pm.__version__[0]
population = bs.Population(units.drop(columns="y"), included="inside")
survey = bs.Survey(units[units.sampled], population, domain="area", unit="id", weight="w")
model = bs.NestedError("y ~ x + group", transform="boxcox", drift="x", informative=True)
fit = model.fit(survey, draws=20, chains=1, seed=1)
fit.save(f"fit_pymc{generation}.nc")
fit.predict(seed=1).save(f"estimates_pymc{generation}.nc")
bs.eblup(survey, "y ~ x").save("eblup.nc")
bs.FayHerriot("y ~ 1").fit(bs.direct(survey, "y"), draws=20, chains=1, seed=1).save("area_level.nc")
