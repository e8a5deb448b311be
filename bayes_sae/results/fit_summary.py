"""What the results of one fit know of it: the verdicts of its checks, and its coefficients."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

PASSING = ("pass", "not run")
AGAINST_DIRECT = "direct estimates"  # the one check that differs between the results of a fit


class Diagnosis:
    """All results of a fit share one, so that a later check reaches the earlier results too.

    ``examine`` gives the ``Checks`` that cost little, and is called when they are first shown.
    It and ``residuals`` hold unit records, so neither is saved or pickled.
    """

    def __init__(
        self,
        coefficients: pd.DataFrame,
        measures: Mapping[str, float],
        examine: Callable[[], Any] | None = None,
        residuals: Callable[[], pd.DataFrame] | None = None,
        verdicts: Mapping[str, Iterable[str]] | None = None,
    ) -> None:
        self.coefficients, self.measures = coefficients, dict(measures)
        self._examine, self.residuals, self._verdicts = examine, residuals, dict(verdicts or {})

    @cached_property
    def checks(self) -> Any:
        return None if self._examine is None else self._examine()

    def learn(self, checks: Any) -> None:
        self.checks = checks
        self._verdicts = self.verdicts | _verdicts_of(checks)

    @property
    def verdicts(self) -> dict[str, Any]:
        """Each check's verdict and message."""
        return _verdicts_of(self.checks) | self._verdicts

    def record(self) -> dict[str, Any]:
        names = ("coefficients", "measures", "verdicts")
        return {name: getattr(self, name) for name in names}

    @classmethod
    def restored(cls, record: Mapping[str, Any]) -> Self:
        return cls(**record)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.restored, (self.record(),)


class ResultDiagnosis(Diagnosis):
    """A fit's, with the check of one result's own indicators against their direct estimates."""

    def __init__(self, fit: Diagnosis, examine: Callable[[], Any]) -> None:
        super().__init__(fit.coefficients, fit.measures, examine, fit.residuals)
        self._fit = fit

    @cached_property
    def _own(self) -> Any:
        assert self._examine is not None
        return self._examine()

    @property
    def checks(self) -> Any:
        return self._fit.checks._with(self._own)

    @property
    def verdicts(self) -> dict[str, Any]:
        return _joined(self._fit.verdicts, _verdicts_of([self._own]))

    def __reduce__(self) -> tuple[Any, ...]:
        return Diagnosis.restored, (self.record(),)


def _joined(first: Mapping[str, Any], second: Mapping[str, Any]) -> dict[str, Any]:
    """The second's verdicts prevail, but one indicator's pass does not hide another's failure."""
    joined = {**first, **second}
    failed = AGAINST_DIRECT in first and first[AGAINST_DIRECT][0] not in PASSING
    if failed and joined[AGAINST_DIRECT][0] in PASSING:
        joined[AGAINST_DIRECT] = first[AGAINST_DIRECT]
    return joined


def _verdicts_of(checks: Any) -> dict[str, Any]:
    return {check.name: (check.verdict, check.message) for check in checks or ()}


def failures(diagnosis: Diagnosis | None, checks: Any = None) -> dict[str, str]:
    """The message of each check that did not pass, among those known and any others given."""
    verdicts = all_verdicts(diagnosis, checks)
    return {name: text for name, (verdict, text) in verdicts.items() if verdict not in PASSING}


def all_verdicts(diagnosis: Diagnosis | None, checks: Any = None) -> dict[str, Any]:
    given = _verdicts_of(checks)
    known = {} if diagnosis is None else diagnosis.verdicts
    own = {name: verdict for name, verdict in known.items() if name == AGAINST_DIRECT}
    return _joined(given | known | given, own)


def coefficient_table(terms: Iterable[str], estimate: Any, se: Any) -> pd.DataFrame:
    return pd.DataFrame({"term": list(terms), "estimate": estimate, "se": se})


def variance_shares(
    explained: float, between: float, within: float | None = None
) -> dict[str, float]:
    """As in Nakagawa and Schielzeth (2013). An area-level model has no variance within domains."""
    left = between + (within or 0.0)
    with np.errstate(all="ignore"):
        shares = {"r_squared": float(np.divide(explained, explained + left))}
        return shares if within is None else shares | {"between_domains": between / left}
