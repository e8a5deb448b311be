"""The one shape of every check."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pandas as pd

from bayes_sae.data.sample.domain_periods import with_key_columns
from bayes_sae.errors import InputError, nearest
from bayes_sae.plots import style
from bayes_sae.plots.style import Axes, OptionalAxes
from bayes_sae.results.display import Displayed
from bayes_sae.results.fit_summary import PASSING


class Check(Displayed):
    """One check's verdict and the evidence for it.

    Attributes
    ----------
    name : str
    verdict : {"pass", "warn", "fail", "not run"}
    message : str
        The verdict in plain words, with what to do about it.
    """

    def __init__(
        self,
        name: str,
        verdict: str,
        message: str,
        table: pd.DataFrame | None = None,
        draw: Callable[[OptionalAxes], Axes] | None = None,
    ) -> None:
        self.name, self.verdict, self.message = name, verdict, message
        self._table, self._draw = pd.DataFrame() if table is None else with_key_columns(table), draw

    @property
    def passed(self) -> bool:
        """Whether the check found nothing to doubt."""
        return self.verdict in PASSING

    def table(self) -> pd.DataFrame:
        """The figures behind the verdict."""
        return self._table.copy()

    def plot(self, *, ax: OptionalAxes = None) -> Axes:
        """Draw the evidence, and return the matplotlib axes."""
        if self._draw is None:
            raise InputError(f"There is nothing to plot. {self.message}")
        return self._draw(ax)

    def _display(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        return f"{self.name.capitalize()}: {self.verdict}", self._table, [self.message]


class Checks(Displayed):
    """The checks of a fit, as returned by :meth:`Fit.check`. ``checks[name]`` is one of them."""

    def __init__(self, checks: Sequence[Check]) -> None:
        self._checks = {check.name: check for check in checks}

    def __iter__(self) -> Iterator[Check]:
        return iter(self._checks.values())

    def __getitem__(self, name: str) -> Check:
        if name not in self._checks:
            raise InputError(f"There is no check {name!r}. {nearest(name, self._checks)}")
        return self._checks[name]

    def _with(self, check: Check) -> "Checks":
        """With one more, in place of any of its name that did not do worse."""
        if check.passed and not self._checks.get(check.name, check).passed:
            return self
        return Checks([*self, check])

    @property
    def passed(self) -> bool:
        """Whether no check found anything to doubt."""
        return all(check.passed for check in self)

    def table(self) -> pd.DataFrame:
        """One row per check, with its verdict and message."""
        rows = [(check.name, check.verdict, check.message) for check in self]
        return pd.DataFrame(rows, columns=["check", "verdict", "message"])

    def plot(self, *, ax: OptionalAxes = None) -> np.ndarray:
        """Draw every check that ran, and return the array of matplotlib axes."""
        drawn = [check for check in self if check._draw is not None]
        axes = (
            style.panels(len(drawn))
            if ax is None
            else pd.Series(getattr(ax, "flat", [ax])).to_numpy()
        )
        if len(axes) < len(drawn):
            raise InputError(
                f"ax must be an array of {len(drawn)} axes, or plot one check: "
                "checks[name].plot(ax=ax)."
            )
        for check, own in zip(drawn, axes, strict=False):
            check.plot(ax=own)
            colour = style.colour(2 if check.passed else 1)
            own.set_title(check.verdict, loc="right", fontsize=10, color=colour, fontweight="bold")
        return axes

    def _display(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        warnings = [
            f"{check.name.capitalize()}: {check.message}"
            for check in self
            if check.verdict != "pass"
        ]
        return "Checks of the fit", self.table().drop(columns="message"), warnings
