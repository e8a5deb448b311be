"""What a repeated-sampling study found."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_sae.arrays.by_group import divide
from bayes_sae.data.tables import labels
from bayes_sae.errors import InputError, choose, few
from bayes_sae.plots import studies, style
from bayes_sae.plots.style import Axes, OptionalAxes
from bayes_sae.results.display import Displayed

MEASURES = (
    "relative_bias",
    "relative_rmse",
    "bias_share",
    "coverage",
    "relative_width",
    "bias",
    "rmse",
)
_JACKKNIFE_GROUPS = 20


def _mean(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """The mean of what is not missing."""
    return divide(np.nansum(values, axis=axis), (~np.isnan(values)).sum(axis=axis))


class Study(Displayed):
    """The result of :func:`run_study`. Relative measures are fractions of the true value.

    A replicate in which a method gives a domain no estimate is left out of that domain's
    measures, and counted. Monte Carlo errors (``*_mcse``) come from a grouped jackknife.

    Attributes
    ----------
    truth : Series
    failures, warnings : DataFrame
        The method, replicate and message of each error and each warning.
    seed : int
    """

    def __init__(
        self,
        methods: list[str],
        domains: pd.Index,
        truth: np.ndarray,
        n: np.ndarray,
        values: np.ndarray,
        log: pd.DataFrame,
        level: float,
        seed: int,
    ) -> None:
        self.truth, self.level, self.seed = pd.Series(truth, domains.rename("domain")), level, seed
        self.failures, self.warnings = (
            log[log["kind"] == kind].drop(columns="kind").reset_index(drop=True)
            for kind in ("failure", "warning")
        )
        # Axes: replicate, method, domain.
        self._methods, self._n = methods, n
        self._estimate, self._lower, self._upper = np.moveaxis(values, 2, 0)

    def _measures(self, sampled: bool | None) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Each measure as (1 + jackknife groups) × methods × domains, and the errors."""
        truth, size = self.truth.to_numpy(), np.abs(self.truth.to_numpy())
        keep = np.where(
            True if sampled is None else (self._n > 0) == sampled, 1.0, np.nan
        ) * np.ones(self._n.shape)
        error, width = (
            (self._estimate - truth) * keep[:, None],
            (self._upper - self._lower) * keep[:, None],
        )
        # A method with no intervals still knows a domain that was observed in full.
        lacks = (np.isnan(width) & ~np.isnan(error)).any(axis=(0, 2)) & ~(width > 0).any(
            axis=(0, 2)
        )
        width[:, lacks], slack = np.nan, 1e-9 * size
        covered = ((self._lower - slack <= truth) & (truth <= self._upper + slack)) + 0 * width
        groups = min(_JACKKNIFE_GROUPS, len(error))

        def means(values: np.ndarray) -> np.ndarray:
            parts = [values[group::groups] for group in range(groups)]
            sums = np.array(
                [(np.nansum(part, axis=0), (~np.isnan(part)).sum(axis=0)) for part in parts]
            )
            left = np.concatenate([sums.sum(axis=0, keepdims=True), sums.sum(axis=0) - sums])
            return divide(left[:, 0], left[:, 1])

        bias, rmse = means(error), np.sqrt(np.maximum(means(error**2), 0))
        values = (
            divide(bias, size),
            divide(rmse, size),
            divide(bias, rmse) ** 2,
            means(covered),
            divide(means(width), size),
            bias,
            rmse,
        )
        return dict(zip(MEASURES, values, strict=True)), error

    @staticmethod
    def _with_errors(measures: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        columns: dict[str, np.ndarray] = {}
        for name, values in measures.items():
            spread = _mean((values[1:] - _mean(values[1:])) ** 2)
            columns |= {
                name: values[0].ravel(),
                f"{name}_mcse": np.sqrt((len(values) - 2) * spread).ravel(),
            }
        return columns

    def table(self, sampled: bool | None = None) -> pd.DataFrame:
        """One row per method and domain. ``bias_share`` is the squared bias over the MSE.

        With ``sampled``, only the replicates in which the domain was, or was not, sampled count.
        """
        measures, error = self._measures(sampled)
        count = len(self._methods)
        keys = {
            "method": np.repeat(self._methods, len(self.truth)),
            "domain": list(self.truth.index) * count,
            "n": np.tile(self._n.mean(axis=0), count),
            "truth": np.tile(self.truth, count),
            "replicates": (~np.isnan(error)).sum(axis=0).ravel(),
        }
        return pd.DataFrame(keys | self._with_errors(measures))

    def summary(self, sampled: bool | None = None) -> pd.DataFrame:
        """One row per method, with each measure averaged over the domains.

        ``missing`` is the share of estimates that the method did not give, and ``failed`` the
        number of replicates in which it raised an error.
        """
        measures, _ = self._measures(sampled)
        measures = {"absolute_relative_bias": np.abs(measures["relative_bias"])} | measures
        columns = self._with_errors(
            {name: _mean(values, axis=2) for name, values in measures.items()}
        )
        failed = [int((self.failures["method"] == name).sum()) for name in self._methods]
        counts = {"missing": np.isnan(self._estimate).mean(axis=(0, 2)), "failed": failed}
        return pd.DataFrame({"method": self._methods, **columns, **counts})

    def replicates(self) -> pd.DataFrame:
        """Every estimate and interval: one row per replicate, method and domain."""
        index = pd.MultiIndex.from_product(
            [range(len(self._n)), self._methods, self.truth.index],
            names=["replicate", "method", "domain"],
        )
        arrays = {
            "n": self._n[:, None],
            "truth": self.truth.to_numpy(),
            "estimate": self._estimate,
            "lower": self._lower,
            "upper": self._upper,
        }
        return pd.DataFrame(
            {k: np.broadcast_to(v, self._estimate.shape).ravel() for k, v in arrays.items()}, index
        ).reset_index()

    def plot(
        self,
        measure: str = "relative_rmse",
        *,
        kind: str = "boxes",
        methods: Sequence[str] | None = None,
        domains: Sequence[Any] | None = None,
        ax: OptionalAxes = None,
    ) -> "Axes | list[Axes]":
        """Draw the methods' errors, for all of them and all domains unless some are named.

        ``kind`` is ``"boxes"`` of a measure by sample size, ``"bands"`` of each domain's errors,
        or ``"panels"``, with each method's bands in axes of its own as in Hidiroglou and Särndal
        (1985). The last returns a list of axes.
        """
        choose("kind", kind, ["boxes", "bands", "panels"])
        if kind == "panels" and ax is not None:
            raise InputError("kind='panels' draws a figure of its own, so it takes no ax.")
        choose("measure", measure, MEASURES[:5])
        for name in methods or ():
            choose("methods", name, self._methods)
        table = self.table()
        known_as = {name: "Hájek" if name == "direct" else name for name in self._methods}
        table["colour"] = table["method"].map(style.method_colours(known_as))
        if kind != "boxes":
            relative = divide(self._estimate - self.truth.to_numpy(), np.abs(self.truth.to_numpy()))
            table[["low", "high"]] = (
                pd.DataFrame(relative.reshape(len(relative), -1)).quantile([0.1, 0.9]).T.to_numpy()
            )
        table = table[table["method"].isin(methods or self._methods)]
        if domains is not None:
            wanted = pd.Index(list(domains), tupleize_cols=False)
            position = labels.lookup(wanted, self.truth.index)
            if (position < 0).any() or not len(wanted):
                raise InputError(f"The study has no domain {few(wanted[position < 0])}.")
            table = table[table["domain"].isin(self.truth.index[position])]
        if kind == "panels":
            return studies.by_measure(table)
        return studies.bands(table, ax) if kind == "bands" else studies.boxes(table, measure, ax)

    def _display(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        shown = [
            "method",
            "absolute_relative_bias",
            "relative_rmse",
            "coverage",
            "relative_width",
            "missing",
            "failed",
        ]
        title = (
            f"{len(self._n):,} samples, averaged over {len(self.truth):,} "
            f"domains; {self.level:.0%} intervals"
        )
        return title, self.summary()[shown], []
