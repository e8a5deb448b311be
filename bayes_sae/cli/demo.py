"""Run the main job on a generated cut-off business survey.

Only the largest 1,842 of 12,791 outlets report their sales. The register has everyone's
purchases. Since the data are generated, the true totals can be shown beside the estimates.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_sae as bs
from bayes_sae.baselines.design_based.rivals import assisted
from bayes_sae.cli.output import folder, require_writable, save_figure
from bayes_sae.errors import silenced
from bayes_sae.indicators.base import resolve_indicators
from bayes_sae.plots import style
from bayes_sae.results.display import remarks

_RIVAL = "design-based"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=folder,
        default=Path("bayes-sae-demo"),
        metavar="DIR",
        help="folder for the plot and the table (default: %(default)s)",
    )
    parser.add_argument(
        "--seed", type=int, default=1, metavar="N", help="seed of the data and the fit (default: 1)"
    )


def run(arguments: argparse.Namespace) -> None:
    require_writable(arguments.out, ["demo.png", "estimates.csv"])
    seed, outlets = arguments.seed, bs.generate_outlets(arguments.seed)
    register = bs.Population(outlets.drop(columns="sales"), included="above_cutoff")
    survey = bs.Survey(outlets[outlets["above_cutoff"]], register, domain="province", unit="outlet")
    print(f"Generated data.\n{survey}\n", flush=True)

    fit = bs.NestedError("sqrt(sales) ~ sqrt(purchases)", adaptive=True).fit(survey, seed=seed)
    totals = fit.predict("total", seed=seed)
    truth, own = outlets.groupby("province")["sales"].sum(), totals.table().set_index("domain")

    def error_of(result: bs.Estimates) -> float:
        return (result.table().set_index("domain")["estimate"] / truth - 1).abs().mean()

    # The table below shows the bias of which the design-based estimators would warn.
    with silenced():
        tried = assisted(survey, "sales ~ purchases", resolve_indicators("total"))
        rival = min(tried, key=error_of)
        eblup = bs.eblup(survey, "sales ~ purchases", indicators="total")
        methods = bs.compare(totals, eblup, bs.direct(survey, "sales", indicators="total"), rival)
    wide = methods.wide().rename(columns={rival.method: _RIVAL})[[_RIVAL, "EBLUP", "Bayesian"]]
    table = pd.concat(
        [own[["n", "N"]], truth.rename("true"), wide, own[["lower", "upper"]]], axis=1
    )
    print("Total sales by province, with the Bayesian 95% interval")
    print(table.to_string(float_format="{:,.0f}".format))
    print(f"\nThe best design-based estimator here is {rival.method}: {rival.details['formula']}.")
    errors = wide.div(truth, axis=0).sub(1).abs().mean()
    print(
        "Mean absolute error: " + ", ".join(f"{name} {error:.1%}" for name, error in errors.items())
    )
    print(
        "The interval holds the true total in "
        f"{truth.between(own['lower'], own['upper']).sum()} of {len(truth)} "
        "provinces."
    )
    print(*remarks(totals.assumptions(), (), totals.failed_checks), sep="\n")

    sensitivity = fit.sensitivity("total", ratio=[0.6, 0.8, 1.0, 1.2], seed=seed)
    national = sensitivity.aggregate().table()[["scenario", "estimate", "lower", "upper"]]
    print("\nWhat if excluded outlets sell a multiple of what the model says? In all provinces:")
    print(national.to_string(index=False, float_format="{:,.0f}".format))

    arguments.out.mkdir(parents=True, exist_ok=True)
    left, right = style.panels(2)
    left.figure.set_size_inches(11, 4.2)
    colours = style.method_colours({"Bayesian": "Bayesian", "EBLUP": "EBLUP", _RIVAL: "Hájek"})
    for position, name in enumerate(wide.columns[::-1]):
        error = 100 * (wide[name] / truth - 1)
        left.scatter(
            truth,
            error,
            s=18,
            color=colours[name],
            label=name,
            linewidth=0,
            zorder=5 - position,
        )
    left.vlines(
        truth,
        *(100 * (own[end] / truth - 1) for end in ("lower", "upper")),
        color=style.colour(0),
        linewidth=0.8,
    )
    left.axhline(0, color="black", linewidth=0.6)
    style.value_axis(style.axes(left), "x", np.array(truth), spread=5)
    low, high = left.get_ylim()
    left.set_ylim(low, high + 0.12 * (high - low))  # room for the legend
    style.finish(left, "Error by province (generated data)", "true total of sales", "error, %")
    left.legend(fontsize=9, loc="upper right", ncols=3, edgecolor="none")
    sensitivity.plot(domain="all", ax=right)
    style.finish(
        right,
        "National total, with 95% interval",
        "sales of excluded outlets, as a ratio to the model",
        "total of sales",
    )
    save_figure(left, arguments.out / "demo.png")
    methods.to_csv(arguments.out / "estimates.csv")
    print(f"\nWrote demo.png and estimates.csv to {arguments.out}")
