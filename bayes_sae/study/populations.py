"""Generated populations, shaped like those of the papers. None holds real data."""

import numpy as np
import pandas as pd
from scipy.special import expit

from bayes_sae.data.sample.population import Population
from bayes_sae.data.sample.survey import Survey
from bayes_sae.errors import choose, whole_number
from bayes_sae.runtime.streams import Stream, entropy, stream
from bayes_sae.study.designs import ProportionalToSize, TwoStage


def generate_outlets(seed: int | None = None, *, excluded_ratio: float = 1.0) -> pd.DataFrame:
    """Generate 12,791 outlets in 48 provinces, of which the 1,842 largest buyers are included.

    The shape is that of the application in Guadarrama, Molina and Tillé (2020): the square root
    of sales follows a nested-error model on the square root of purchases.

    Parameters
    ----------
    seed : int, optional
    excluded_ratio : float
        Multiplies the sales of the excluded outlets, so that they depart from the model.

    Returns
    -------
    DataFrame
        With ``outlet``, ``province``, ``purchases``, ``sales`` and ``above_cutoff``.

    See Also
    --------
    example_survey : These outlets as a declared survey.

    References
    ----------
    - Guadarrama, Molina and Tillé (2020). Small area estimation methods under cut-off sampling.
      *Survey Methodology* 46, 51–75.

    Examples
    --------
    >>> int(bs.generate_outlets(seed=1)["above_cutoff"].sum())
    1842
    """
    rng, units, provinces = stream(entropy(seed), Stream.GENERATED_POPULATION), 12_791, 48
    share = rng.lognormal(0, 0.7, provinces)
    province = np.repeat(
        np.arange(provinces), 60 + rng.multinomial(units - 60 * provinces, share / share.sum())
    )
    purchases = np.exp(
        4.6 + 0.15 * rng.standard_normal(provinces)[province] + 0.9 * rng.standard_normal(units)
    )
    root = (
        2
        + 0.9 * np.sqrt(purchases)
        + rng.normal(0, 0.7, provinces)[province]
        + rng.normal(0, 1.8, units)
    )
    included = purchases >= np.sort(purchases)[-1842]
    return pd.DataFrame(
        {
            "outlet": np.arange(1, units + 1),
            "province": [f"P{code + 1:02}" for code in province],
            "purchases": purchases.round(2),
            "sales": (np.maximum(root, 0.5) ** 2 * np.where(included, 1, excluded_ratio)).round(2),
            "above_cutoff": included,
        }
    )


def generate_cutoff_population(seed: int | None = None, *, same_model: bool = True) -> pd.DataFrame:
    """Generate the simulation population of Guadarrama, Molina and Tillé (2020).

    It has 80 domains of 250 units. As printed, the paper's logit includes 99% of the units, so
    this reads it as x ~ N(3, sd 2), a logit in x − 3, and an intercept of 3.

    Parameters
    ----------
    seed : int, optional
    same_model : bool
        If false, excluded units have slopes (0.5, 1.6, 0.5) instead of (1, 1.5, 1).

    Returns
    -------
    DataFrame
        With ``unit``, ``domain``, ``x1`` to ``x3``, ``y``, ``included``, and in ``n`` the
        domain's sample size in the paper.

    References
    ----------
    - Guadarrama, Molina and Tillé (2020). Small area estimation methods under cut-off sampling.
      *Survey Methodology* 46, 51–75.

    Examples
    --------
    >>> bs.generate_cutoff_population(seed=1).shape
    (20000, 8)
    """
    rng, domain = stream(entropy(seed), Stream.GENERATED_POPULATION), np.repeat(np.arange(80), 250)
    x = rng.normal(3, 2, (len(domain), 3))
    included = rng.random(len(domain)) < expit((x - 3) @ [0.75, 1, 1])
    mean = np.where(included | same_model, x @ [1, 1.5, 1], x @ [0.5, 1.6, 0.5])
    y = 3 + mean + rng.normal(0, 0.75, 80)[domain] + rng.normal(0, 4, len(domain))
    columns = {
        "unit": np.arange(len(y)),
        "domain": domain + 1,
        **{f"x{j + 1}": x[:, j] for j in range(3)},
    }
    return pd.DataFrame(
        columns | {"y": y, "included": included, "n": np.repeat([5, 10, 30, 50], 20)[domain]}
    )


def generate_tax_filers(seed: int | None = None) -> pd.DataFrame:
    """Generate 1,678 businesses shaped like the population of Hidiroglou and Särndal (1985).

    Four industries in 18 regions form 70 domains. Wages are roughly proportional to income, at
    a rate that differs by industry and domain.

    Parameters
    ----------
    seed : int, optional

    Returns
    -------
    DataFrame
        With ``unit``, ``domain``, ``industry``, ``income_class``, ``income`` and ``wages``.

    References
    ----------
    - Hidiroglou and Särndal (1985). An empirical study of some regression estimators for small
      domains. *Survey Methodology* 11, 65–77.

    Examples
    --------
    >>> bs.generate_tax_filers(seed=1)["domain"].nunique()
    70
    """
    rng, parts = stream(entropy(seed), Stream.GENERATED_POPULATION), []
    share = np.sort(rng.lognormal(0, 0.9, 18))[::-1]
    # Units, regions, wages per unit of income, and the noise that sets their correlation.
    industries = {
        "retail": (515, 18, 0.07, 0.95),
        "construction": (496, 18, 0.16, 0.7),
        "accommodation": (114, 16, 0.14, 0.5),
        "other": (553, 18, 0.15, 0.75),
    }
    for name, (units, regions, rate, noise) in industries.items():
        region = np.repeat(
            np.arange(regions),
            1 + rng.multinomial(units - regions, share[:regions] / share[:regions].sum()),
        )
        income = np.clip(rng.lognormal(4.4, 0.7, units), 25, 500)
        wages = (
            rate
            * income
            * rng.lognormal(0, 0.2, regions)[region]
            * rng.gamma(noise**-2, noise**2, units)
        )
        domains = [f"{name} {code + 1:02}" for code in region]
        parts.append(
            pd.DataFrame({"domain": domains, "industry": name, "income": income, "wages": wages})
        )
    table = pd.concat(parts, ignore_index=True).rename_axis("unit").reset_index()
    table.insert(
        3,
        "income_class",
        np.array(["low", "middle", "high"])[np.digitize(table["income"], [50, 150])],
    )
    return table


def generate_informative_population(seed: int | None = None) -> pd.DataFrame:
    """Generate 150 domains of about 200 units, with sizes that make selection informative.

    Selection in proportion to ``domain_size`` favours low domain effects, and in proportion to
    ``unit_size`` low responses, with a tilt of 0.04.

    Parameters
    ----------
    seed : int, optional

    Returns
    -------
    DataFrame
        With ``unit``, ``domain``, ``x``, ``y``, ``domain_size``, ``unit_size`` and a sample size
        ``n`` of 5, 10 or 25.

    Examples
    --------
    >>> bs.generate_informative_population(seed=1)["domain"].nunique()
    150
    """
    rng = stream(entropy(seed), Stream.GENERATED_POPULATION)
    domain, effect = np.repeat(np.arange(150), rng.integers(150, 251, 150)), rng.normal(0, 4, 150)
    x = rng.standard_normal(len(domain))
    y = 50 + 5 * x + effect[domain] + rng.normal(0, 10, len(x))
    sizes = {
        "domain_size": np.exp(-effect / 8 + rng.normal(0, 0.2, 150))[domain],
        "unit_size": np.exp(-0.04 * (y - 50) + rng.normal(0, 0.2, len(y))),
    }
    return pd.DataFrame(
        {
            "unit": np.arange(len(y)),
            "domain": domain + 1,
            "x": x,
            "y": y,
            **sizes,
            "n": np.array([5, 10, 25])[domain % 3],
        }
    )


def generate_households(
    seed: int | None = None, *, households: int = 60_000, districts: int = 48
) -> pd.DataFrame:
    """Generate a census of households whose log income per head follows a nested-error model.

    Parameters
    ----------
    seed : int, optional
    households, districts : int
        Districts lie on a grid eight wide, with ``region`` a row of it.

    Returns
    -------
    DataFrame
        With ``household``, ``district``, ``region``, ``members``, ``schooling``, ``employed``,
        ``urban`` and ``income``.

    Examples
    --------
    >>> bs.generate_households(seed=1, households=5000).shape
    (5000, 8)
    """
    rng = stream(entropy(seed), Stream.GENERATED_POPULATION)
    districts = whole_number("districts", districts)
    share, count = (
        rng.lognormal(0, 0.6, districts),
        whole_number("households", households, districts),
    )
    district = np.repeat(
        np.arange(districts), 1 + rng.multinomial(count - districts, share / share.sum())
    )
    development = (np.arange(districts) % 8 - 3.5) / 4 + rng.normal(0, 0.4, districts)
    urban = rng.random(count) < expit(development[district])
    schooling = np.clip(np.rint(rng.normal(8 + 2 * urban + development[district], 3)), 0, 18)
    employed, members = (
        rng.random(count) < 0.55 + 0.015 * schooling,
        1 + rng.poisson(2.4 - 0.6 * urban),
    )
    log_income = 8.2 + 0.06 * schooling + 0.3 * employed + 0.15 * urban - 0.07 * members
    log_income += rng.normal(0, 0.15, districts)[district] + rng.normal(0, 0.5, count)
    columns = {
        "household": np.arange(count),
        "district": district + 1,
        "region": district // 8 + 1,
        "members": members,
    }
    return pd.DataFrame(
        columns
        | {
            "schooling": schooling,
            "employed": employed,
            "urban": urban,
            "income": np.exp(log_income).round(),
        }
    )


def example_survey(kind: str = "cutoff") -> Survey:
    """A generated survey to try things on.

    Parameters
    ----------
    kind : {"cutoff", "informative"}
        Every outlet above the cut-off of :func:`generate_outlets`, for ``sales ~ purchases``; or
        a two-stage sample of :func:`generate_informative_population`, for ``y ~ x``.

    Returns
    -------
    Survey

    See Also
    --------
    generate_outlets, generate_informative_population : The populations, with the true values.

    Examples
    --------
    >>> len(bs.example_survey().sample)
    1842
    """
    choose("kind", kind, ["cutoff", "informative"])
    if kind == "informative":
        design = TwoStage(60, ProportionalToSize("n", size="unit_size"), size="domain_size")
        return design.draw(generate_informative_population(1), domain="domain", seed=1)
    outlets = generate_outlets(1)
    register = Population(outlets.drop(columns="sales"), included="above_cutoff")
    return Survey(outlets[outlets["above_cutoff"]], register, domain="province", unit="outlet")
