"""The indicators that take a number: quantiles and poverty measures; and ratios."""

from bayes_sae.errors import InputError, finite_number, probability
from bayes_sae.indicators.base import (
    COUNT,
    Indicator,
    Line,
    Poverty,
    PovertyCount,
    Quantile,
    Ratio,
    ShareOfMedian,
)


def quantile(q: float) -> Indicator:
    """The value below which a share ``q`` of a domain lies.

    Parameters
    ----------
    q : float
        Between 0 and 1. The result is named as in ``quantile_0.25``.

    See Also
    --------
    Indicator : Any other function of a domain's values.

    Examples
    --------
    >>> bs.quantile(0.25)([1, 2, 3, 4, 5])
    2.0
    """
    return Quantile(f"quantile_{probability('q', q):g}", float(q))


def share_of_median(share: float) -> ShareOfMedian:
    """A poverty line at a share of the whole population's median, in each period.

    The median is that of persons if the population has ``members``. It is estimated with the rest,
    so its error is part of the result's.

    Parameters
    ----------
    share : float
        Such as 0.6, the European at-risk-of-poverty threshold.

    See Also
    --------
    poverty_rate, poverty_gap, poverty_severity : The indicators that take this line.

    References
    ----------
    - Osier (2009). *Survey Research Methods* 3, 167–195.

    Examples
    --------
    >>> bs.poverty_rate(bs.share_of_median(0.6))
    <Indicator poverty_rate at 0.6_median>
    """
    if not 0 < finite_number("share", share) <= 10:
        raise InputError(f"The share of the median is a fraction such as 0.6, not {share!r}.")
    return ShareOfMedian(float(share))


def poverty_rate(line: Line) -> Indicator:
    """The share of a domain strictly below the poverty line.

    Parameters
    ----------
    line : float, str or share_of_median
        On the scale of the response: a number, or a column with a line for each unit.

    See Also
    --------
    poverty_gap, poverty_severity : Also count how far below the line the poor are.
    share_of_median : A line relative to the median.

    References
    ----------
    - Foster, Greer and Thorbecke (1984). *Econometrica* 52, 761–766.

    Examples
    --------
    >>> bs.poverty_rate(10)([5, 10, 20, 40])
    0.25
    """
    return Poverty("poverty_rate", line, 0)


def poverty_count(line: Line) -> Indicator:
    """The number of a domain's units, or with ``members`` its persons, strictly below the line.

    Parameters
    ----------
    line : float, str or share_of_median
        On the scale of the response: a number, or a column with a line for each unit.

    See Also
    --------
    poverty_rate : The same as a share.

    Examples
    --------
    >>> bs.poverty_count(10)([5, 10, 20, 40], members=[3, 1, 1, 1])
    3.0
    """
    return PovertyCount(COUNT, line, 0)


def poverty_gap(line: Line) -> Indicator:
    """The mean shortfall from the poverty line, as a share of the line; zero for those above.

    Parameters
    ----------
    line : float, str or share_of_median
        On the scale of the response: a number, or a column with a line for each unit.

    See Also
    --------
    poverty_rate, poverty_severity : The other poverty measures.
    share_of_median : A line relative to the median.

    References
    ----------
    - Foster, Greer and Thorbecke (1984). *Econometrica* 52, 761–766.

    Examples
    --------
    >>> bs.poverty_gap(10)([5, 10, 20, 40])
    0.125
    """
    return Poverty("poverty_gap", line, 1)


def poverty_severity(line: Line) -> Indicator:
    """The mean squared shortfall from the poverty line, as a share of the line.

    Parameters
    ----------
    line : float, str or share_of_median
        On the scale of the response: a number, or a column with a line for each unit.

    See Also
    --------
    poverty_rate, poverty_gap : The other poverty measures.
    share_of_median : A line relative to the median.

    References
    ----------
    - Foster, Greer and Thorbecke (1984). *Econometrica* 52, 761–766.

    Examples
    --------
    >>> bs.poverty_severity(10)([5, 10, 20, 40])
    0.0625
    """
    return Poverty("poverty_severity", line, 2)


def ratio(numerator: str, denominator: str) -> Indicator:
    """The ratio of two variables' totals, named as in ``food/spending``.

    Parameters
    ----------
    numerator, denominator : str
        Responses of a :class:`Joint` or of :func:`direct`. For the first, also derived variables
        and columns of the population.

    See Also
    --------
    Joint : Predicts both variables together, which the ratio's error needs.

    Examples
    --------
    >>> bs.ratio("sales", "purchases")
    <Indicator sales/purchases>
    """
    if not (isinstance(numerator, str) and isinstance(denominator, str)):
        raise InputError(f"ratio takes two names, not {numerator!r} and {denominator!r}.")
    return Ratio(numerator, denominator)
