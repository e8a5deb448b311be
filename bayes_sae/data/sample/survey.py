"""A sample, its design and its population, declared once for every estimator."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from bayes_sae.data.sample.code_matching import domain_label_warnings, pair
from bayes_sae.data.sample.corrections import replaced
from bayes_sae.data.sample.domain_periods import Grid
from bayes_sae.data.sample.linkage import Register
from bayes_sae.data.sample.neighbours import Neighbours
from bayes_sae.data.sample.nonresponse import Nonresponse
from bayes_sae.data.sample.office_weights import WEIGHT_ROUNDING, restored_weights
from bayes_sae.data.sample.population import Population, Table
from bayes_sae.data.sample.reclassification import Moves, Touched, reclassify
from bayes_sae.data.sample.replicate_weights import (
    declared_replicates,
    replicate_names,
    without_replicates,
)
from bayes_sae.data.sample.share_tables import nominal_sizes
from bayes_sae.data.tables import columns, labels, missing_codes
from bayes_sae.data.tables.crossed_domains import name_of, parts_of, with_crossed
from bayes_sae.data.tables.periods import Key, Periods
from bayes_sae.errors import InputError, Once, choose, counted, few, silenced, warn
from bayes_sae.runtime.terminal import printable

Estimator = TypeVar("Estimator", bound=Callable[..., Any])


class Survey:
    """A sample together with its design and its population.

    Parameters
    ----------
    sample : DataFrame or path
        One row per sampled unit.
    population : Population, DataFrame or path, optional
        Results cover its domains, sampled or not.
    domain : str or list
        The column, in both tables, that names each unit's domain. Several are crossed: a domain is
        then labelled as in ``"north:retail"``, and tables keep those columns too.
    unit : str, optional
        The id column that links the tables. Observed values are then used as they are, and
        covariates that the sample lacks come from the population. Without it, a population that
        covers all units is predicted whole.
    weight : str, optional
        The full design weight. By default the sample is taken as a simple random sample of each
        domain's included units. A row of weight 0 gives no value, but stays in the design.
    domain_weight : str, optional
        The first-stage factor of ``weight``, where domains were sampled too.
    strata, cluster : str, optional
        The design's strata and primary sampling units, for design-based standard errors. A list of
        columns for ``strata`` is crossed.
    missing : {"error", "drop"}
        With "drop", each estimator leaves out the sample rows that lack a value it needs, and
        warns which. Their clusters and strata stay in the design, and no weight is adjusted.
    single_cluster : {"error", "certainty", "centre"}
        For a stratum with one cluster or unit: refuse, let it add no variance, or measure it
        from zero instead of its stratum's mean, which is conservative.
    neighbours : DataFrame, mapping, GeoDataFrame, libpysal graph or path, optional
        Which domains touch: pairs of labels, a labelled matrix, each domain's neighbours (a GAL
        file too), or polygons with the column ``domain``. :class:`NestedError` then borrows from
        neighbours.
    time : str, optional
        The column of periods, in both tables. Results are then by domain and period, and a
        ``unit`` may recur. Weights and strata count within their period.
    same_clusters : bool, optional
        Whether a ``cluster`` label in two periods is one cluster, or the labels start again in
        each period. By default it is one cluster, with a warning unless its units recur too.
    replicate_weights : list, optional
        Columns of replicates of ``weight``. Design variances then come from them alone.
    replicate_type : {"jk1", "jk2", "jkn", "brr", "fay", "bootstrap", "sdr"}
        ``"jk2"`` is the paired jackknife, with one replicate for each pair of clusters.
    replicate_scale : float or list, optional
        What multiplies the squared departure of each replicate's estimate: R's ``scale`` times its
        ``rscales``. By default it follows from the type, and for "jkn" and "fay" from the weights.
        For "fay" it may be R's ``rho`` instead.
    nonresponse : str, optional
        A column of classes. A row with no response is then a non-respondent: design-based
        estimators raise the weights of its class's respondents, and models predict it.
    reclassified : {"sample", "register"}, optional
        Which table to believe where they differ on a sampled unit's domain, or the register has
        it below the cut-off. Its weight and stratum stay as drawn. By default that is refused.
    dead : str, optional
        A true/false column of the sample: true for units found to have closed. Their missing
        responses count as zero, so that they stand for the closed units that were not sampled.
        Leave it blank for non-respondents, unless they are known to be open.

    Attributes
    ----------
    sample : DataFrame
    population : Population or None

    See Also
    --------
    Population : Declare a cut-off, counts of like units or domain means.
    read_table : Read a file with options of your own.

    Examples
    --------
    >>> outlets = bs.generate_outlets(seed=1)
    >>> register = bs.Population(outlets.drop(columns="sales"), included="above_cutoff")
    >>> sample = outlets[outlets.above_cutoff]
    >>> bs.Survey(sample, register, domain="province", unit="outlet")
    Survey of 1,842 units in 48 of 48 domains ('province')
    Population: 12,791 units, 10,949 excluded; linked by 'outlet'
    Design: simple random within domains
    """

    def __init__(
        self,
        sample: Table,
        population: Any = None,
        *,
        domain: str | Sequence[str],
        unit: str | None = None,
        weight: str | None = None,
        domain_weight: str | None = None,
        strata: str | Sequence[str] | None = None,
        cluster: str | None = None,
        missing: str = "error",
        single_cluster: str = "error",
        neighbours: Neighbours = None,
        time: str | None = None,
        same_clusters: bool | None = None,
        replicate_weights: Sequence[str] | None = None,
        replicate_type: str | None = None,
        replicate_scale: float | Sequence[float] | None = None,
        nonresponse: str | None = None,
        reclassified: str | None = None,
        dead: str | None = None,
    ) -> None:
        choose("reclassified", reclassified, [None, "sample", "register"])
        choose("missing", missing, ["error", "drop"])
        choose("single_cluster", single_cluster, ["error", "certainty", "centre"])
        columns.require_names(unit=unit, weight=weight, domain_weight=domain_weight)
        columns.require_names(cluster=cluster, time=time, nonresponse=nonresponse, dead=dead)
        layers = () if strata is None else parts_of(strata, "strata")
        strata = name_of(layers) if layers else None
        columns.require_names(strata=strata)
        if not isinstance(same_clusters, bool | None):
            raise InputError(f"same_clusters is True or False, not {same_clusters!r}.")
        if same_clusters is not None and (cluster is None or time is None):
            raise InputError("same_clusters is about clusters over time: give cluster and time.")
        if population is not None and not isinstance(population, Population):
            population = Population(population)
        self.parts, domain = parts_of(domain), name_of(domain)
        _refuse_clashes(self.parts, weight, domain_weight, time, neighbours, replicate_weights)
        _refuse_with_nonresponse(nonresponse, population, domain_weight)
        self.once, self.nonresponse = Once(), nonresponse
        self.reweighted: Nonresponse | None = None  # once a response is known
        # In a part of a Joint: the earlier responses that it uses, which the population lacks.
        self.in_joint, self.simulated = False, tuple[str, ...]()
        self.open_by: str | None = None  # and the one whose zeros mark the dead units, left out
        self.optional: tuple[str, ...] = ()  # under a fallback, what the population may lack
        self.reclassified, self.dead, self.touched = reclassified, dead, list[Touched]()
        self.moves: Moves | None = None
        self.weights_as_given = False  # for fits saved before format 3, which never restored them
        self._nominal: np.ndarray | None = None
        self._pair = pair(
            sample, population, self.parts, [unit, *layers, cluster, time, nonresponse]
        )
        self.sample = with_crossed(self._pair.sample, layers, "sample")
        self.population: Any = self._pair.population
        self.domain, self.unit, self.time = domain, unit, time
        self.weight, self.domain_weight = weight, domain_weight
        self.strata, self.cluster = strata, cluster
        self.missing, self.single_cluster = missing, single_cluster
        self.warnings: tuple[str, ...] = self._pair.notes
        design = [unit, weight, domain_weight, strata, cluster, time, nonresponse]
        declared = [*self.parts, *(name for name in design if name is not None)]
        columns.require_columns(self.sample.columns, declared, "sample")
        self._warn(*self._pair.warnings(declared, weight))
        if same_clusters is False:
            declared.append(self._clusters_by_period())
        # Rows that were drawn but give no value: design variances still count them.
        self.set_aside = self.sample.iloc[:0][list(dict.fromkeys([domain, *declared]))]
        self._drop_incomplete([*declared, *self._own_members()])
        self._drop_weightless()
        if missing == "drop" and (names := replicate_names(replicate_weights)):
            blank = without_replicates(self.sample, names)
            if blank.any() and not blank.all():
                self._drop(blank, "no replicate weights")
        for name in declared:
            columns.complete(self.sample[name], "sample")
        self.key = Key(domain, None if time is None else Periods.of(self.sample[time]))
        replication = replicate_weights, replicate_type, replicate_scale
        self.replicates = declared_replicates(self.sample, weight, *replication)
        self._warn(*(self.replicates.warnings if self.replicates else ()))
        self._neighbours = neighbours
        self._require_own_ids()
        if reclassified is not None:
            reclassify(self, layers)
        self._declare()
        if dead is not None:
            self._note_the_dead()
        if self.by_shares and weight is not None:
            self._scale_weights()
        if same_clusters is None:
            self._warn(*_recurring_cluster_warnings(self))

    def _require_own_ids(self) -> None:
        if self.unit is not None:
            ids, periods = self.sample[self.unit], self.key.periods
            own = labels.identifiers(ids, numeric=columns.holds_numbers(ids))
            own = periods.identifiers(own, self.sample, "sample") if periods else own
            advice = "Each unit needs its own id, which may recur only in another period of time=."
            columns.refuse_rows(own.duplicated(False), ids, "sample", "repeats", advice)

    def _closed(self) -> np.ndarray:
        """A non-respondent's status may be blank."""
        columns.require_columns(self.sample.columns, [self.dead], "sample")
        known = ~columns.is_missing(values := self.sample[self.dead])
        known[known] = columns.flags(values[known], "sample")
        return known

    def _note_the_dead(self) -> None:
        if (closed := self._closed()).any():
            share = np.average(closed, weights=self.weights)
            what = f"{{}} had closed, standing for {share:.1%} of the included units. "
            self.touched.append(Touched(f"{what}Means are per listed unit", self.sample[closed]))

    def _with_zeros(self, responses: Sequence[str]) -> "Survey":
        """With a zero wherever a dead unit has no response."""
        if self.dead is None:
            return self
        columns.require_columns(self.sample.columns, responses, "sample")
        closed, survey = self._closed(), self
        for name in responses:
            if (gaps := closed & columns.is_missing(values := self.sample[name])).any():
                if not columns.holds_numbers(values):
                    raise InputError(
                        f"{name!r} is not numeric, so dead units need a category in it."
                    )
                survey, zero = copy.copy(survey), False if values.dtype.kind == "b" else 0
                survey.sample = survey.sample.assign(**{name: values.mask(gaps, zero)})
        return survey

    def _clusters_by_period(self) -> str:
        """Take the clusters from a new column, which crosses their labels with the periods."""
        parts = [str(self.cluster), str(self.time)]
        self.cluster = name = name_of(parts)
        self.sample = with_crossed(self.sample, parts, "sample")
        self.sample[name] = self.sample[name].cat.rename_categories(str)
        return name

    @property
    def by_shares(self) -> bool:
        """Whether the population's sizes are only nominal."""
        return self.population is not None and self.population.shares_only

    def require_domain_sizes(self, what: str) -> None:
        if self.by_shares and self.register.within_domains and self.weight is None:
            raise InputError(
                f"{what} needs the domains' sizes, which shares within domains do not give. Use "
                "shares of the whole population, or declare weight=."
            )

    def _scale_weights(self) -> None:
        names = [self.weight, *(self.replicates.names if self.replicates else ())]
        stand_for = self.N * ((self.n[: self.reported] > 0) | (self.domain_weight is None))
        periods = self.period_codes
        wanted = np.bincount(self.grid.period[: self.reported], stand_for, periods.max() + 1)
        known = self.within_weights * (self.codes < self.reported)
        factor = wanted[periods] / np.bincount(periods, known)[periods]
        self.sample[names] = self.sample[names].astype(float).mul(factor, axis=0)
        del self.weights

    def breakdown(self, by: Any) -> Any:
        """A user's ``by``: None for the domains themselves, a column, or a tuple of several."""
        if len(parts := parts_of(by, "by")) == 1:
            columns.require_names(by=parts[0])
        if by is None or parts in (self.parts, (self.domain,)):
            return None
        return parts if len(parts) > 1 else parts[0]

    def details(self) -> dict[str, Any]:
        """What every result keeps of it."""
        rates = {"response_rates": self.reweighted.table()} if self.reweighted else {}
        return {"survey": repr(self), **rates}

    def responding(self, *responses: str) -> "Survey":
        """The survey of the units that gave these responses, with their weights raised."""

        def gave(sample: pd.DataFrame) -> np.ndarray:
            columns.require_columns(sample.columns, responses, "sample")
            return ~np.any([columns.is_missing(sample[name]) for name in responses], axis=0)

        own = self._with_zeros(responses)
        if self.nonresponse is None or gave(own.sample).all():
            return own
        drawn = self.reweighted.drawn._with_zeros(responses) if self.reweighted else own
        survey, responded = copy.copy(drawn), gave(drawn.sample)
        # The dead stand for no non-respondent, if all of those are marked as open.
        marked = drawn.dead and not columns.is_missing(drawn.sample[drawn.dead])[~responded].any()
        closed = drawn._closed() if marked else np.zeros(len(responded), dtype=bool)
        survey.reweighted = found = Nonresponse.of(drawn, responded, closed)
        survey.sample, silent = found.respondents(), drawn.sample[~responded]
        survey.set_aside = pd.concat([drawn.set_aside, silent[drawn.set_aside.columns]])
        survey.moves = drawn.moves and drawn.moves.among(survey.sample)
        survey._warn(*found.warnings)
        survey._declare()
        return survey

    def having(self, responses: Sequence[str]) -> "Survey":
        """The survey of the units with all of these. The others are to be predicted."""
        if (own := self._with_zeros(responses)) is not self:
            return own.having(responses)
        columns.require_columns(self.sample.columns, responses, "sample")
        gaps = np.any([columns.is_missing(self.sample[name]) for name in responses], axis=0)
        if not gaps.any():
            return self
        if gaps.all() or (self.population is not None and self.population.covers != "all"):
            raise InputError(
                f"{counted(int(gaps.sum()), 'sampled unit')} lack one of {few(responses)}. Some "
                "must have them all, and the population must hold the others."
            )
        survey = copy.copy(self)
        survey._drop(gaps)
        survey._declare()
        return survey

    def of_open_units(self, first: str, response: str) -> "Survey":
        """Without the dead units, if a zero in ``first`` means a zero in ``response`` too."""
        if self.dead is None:
            return self
        own = self._with_zeros([first])
        zero = (own.sample[first] == 0).fillna(False).to_numpy(bool)
        if not zero.any() or not (own.sample[response][zero] == 0).all():
            return self
        survey = copy.copy(own)
        survey.open_by = first
        survey._drop(zero)
        survey._declare()
        return survey

    def key_of(self, column: str | Sequence[str]) -> Key:
        """The groups of other columns, which are by period if the domains are."""
        return Key(name_of(column), self.key.periods, parts_of(column))

    def as_fitted(self, saved: pd.Index) -> "Survey":
        """For a saved fit with these periods. Formats 1 and 2 put ordered numbers by value."""
        own = self.grid.periods
        if own is None or own.dtype.kind not in "if" or own.equals(saved):
            return self
        if not own.sort_values().equals(saved):
            return self
        warn("This fit took the periods by value, not in the order of their categories. Fit again.")
        survey, order = copy.copy(self), tuple((period, float(period)) for period in saved)
        survey.key = Key(self.domain, Periods(str(self.time), "ordered", order))
        with silenced():
            survey._declare()
        return survey

    # Arrays by domain hold the reported domains first, then sampled ones that the population lacks.

    def _declare(self) -> None:
        population, sample = self.population, self.sample
        self.cache: dict[Any, Any] = {}
        self._too_many: tuple[str, set[str]] | None = None
        self.__dict__.pop("weights", None)
        has_ids = population is not None and self.unit is not None and not population.means_only
        has_ids = has_ids and not population.shares_only
        if has_ids and population.covers == "nonsampled":
            has_ids = self.unit in population.columns
        self.linked = has_ids and population.covers == "all"
        self.register: Any = None
        self.codes, self.labels = labels.encode(self.key.of(sample, "sample"))
        self.reported = len(self.labels)
        self._warn(*domain_label_warnings(self.labels, "sample", None))
        if population is not None:
            self._join_domains(self.unit if has_ids else None)
            self.warnings = tuple(dict.fromkeys([*self.warnings, *population.notes]))
        self.n = np.bincount(self.codes, minlength=len(self.labels))
        self.members = self._link() if has_ids else None
        if population is not None and population.members is not None and self.members is None:
            self._members_from_sample()
        self._count_units()
        self.domain_weights = self._domain_weights()
        self.grid = Grid.of(self.labels).with_neighbours(self._neighbours, self.domain)

    def _warn(self, *messages: str) -> None:
        self.warnings += tuple(warn(text) for text in messages if text not in self.warnings)

    def _refuse_misspelt(self, unknown: pd.Index, sampled: pd.Index, known: pd.Index) -> None:
        """Sampled domains that the population lacks may only be written otherwise."""
        if pairs := labels.lookalikes(unknown, known):
            raise InputError(
                f"Column {self.domain!r} of the sample and of the population hold "
                f"{labels.describe_lookalikes(pairs)}. Spell them alike."
            )
        if len(unknown) == len(sampled):
            raise InputError(
                f"The sample and the population have no {self.domain!r} in common. The sample has "
                f"{few(sampled)}; the population has {few(known)}. Use the same codes in both."
            )

    def _join_domains(self, unit: str | None) -> None:
        self.register = Register(self.population, self.key, self.sample, unit)
        known = self.register.labels
        position = labels.lookup(self.labels, known)
        unknown = self.labels[position < 0]
        self._refuse_misspelt(unknown, self.labels, known)
        if not columns.holds_numbers(known) and (pairs := labels.lookalikes(known, known)):
            self._warn(
                f"Column {self.domain!r} of the population holds "
                f"{labels.describe_lookalikes(pairs)}. They are kept as separate domains."
            )
        sizes = None if self.population.count is None else self.register.units
        self._warn(*domain_label_warnings(known, "population", sizes))
        omits_sample = self.population.covers == "nonsampled"
        if omits_sample and (whole := (position < 0) & self._taken_whole()).any():
            self.register = Register(
                self.population, self.key, self.sample, unit, self.labels[whole]
            )
            known = self.register.labels
            position = labels.lookup(self.labels, known)
            unknown = self.labels[position < 0]
        if len(unknown):
            advice = (
                " If one was observed in full, give its units weights of 1." if omits_sample else ""
            )
            self._warn(
                f"The population lacks {counted(len(unknown), 'sampled domain')}: "
                f"{few(unknown, 60)}. They inform the fit but get no estimate.{advice}"
            )
        position[position < 0] = len(known) + np.arange(len(unknown))
        self.codes, self.reported = position[self.codes], len(known)
        self.labels = pd.Index([*known, *unknown], tupleize_cols=False) if len(unknown) else known
        if self.by_shares:
            if self._nominal is None:
                self._nominal = nominal_sizes(self, self.register.units)
            self.register.resize(self._nominal)

    def _taken_whole(self) -> np.ndarray:
        """The sampled domains in which, by the weights, every unit was certain to be drawn."""
        if self.weight is None:
            return np.zeros(len(self.labels), dtype=bool)
        weights = within = columns.numbers(self.sample[self.weight], "sample")
        if self.domain_weight is not None:
            within = weights / columns.positive(
                self.sample[self.domain_weight], "sample", "A weight"
            )
        normalised = weights.max() < 1 + WEIGHT_ROUNDING or weights.min() < 1 - WEIGHT_ROUNDING
        return (np.bincount(self.codes, within > 1 + WEIGHT_ROUNDING) == 0) & (not normalised)

    def _link(self) -> np.ndarray | None:
        return self.register.check_sample(self.codes, self.linked)

    def _own_members(self) -> list[str]:
        """The sample's column of members, unless a link gives them."""
        population = self.population
        if population is None or (self.unit is not None and population.covers == "all"):
            return []
        return [population.members] if population.members in self.sample.columns else []

    def _members_from_sample(self) -> None:
        name = self.population.members
        if name in self.sample.columns:
            self.members = columns.positive(self.sample[name], "sample", "Members")
        elif self.population.covers == "nonsampled":
            columns.require_columns(self.sample.columns, [name], "sample")

    def _count_units(self) -> None:
        population, n = self.population, self.n[: self.reported]
        if population is None:
            self.N = self.persons = np.full(self.reported, np.nan)
            self.N_excluded = np.zeros(self.reported)
            self.observed = np.zeros(len(self.sample), dtype=bool)
            return
        self.N, self.persons = self.register.units, self.register.persons
        self.N_excluded = self.register.excluded
        if population.covers == "nonsampled":
            sampled = np.bincount(self.codes, self.members, len(self.labels))[: self.reported]
            self.N, self.persons = self.N + n, self.persons + sampled
        over = np.flatnonzero(n > self.N - self.N_excluded)
        if len(over):
            included = self.N - self.N_excluded
            cases = [f"{self.labels[i]}: n = {n[i]}, N = {included[i]:.10g}" for i in over]
            refusal = (
                f"The sample has more units than the population's included ones in "
                f"{counted(len(over), 'domain')} ({few(cases)}). Check the population, or use "
                "Population(covers='nonsampled') if it leaves out the sampled units."
            )
            # The rows of a table of binomial cells are not its units, and only the estimator knows.
            self._too_many = refusal, _may_count_trials(self)
            if not self._too_many[1]:
                raise InputError(refusal)
        # An unlinked census is predicted whole, but a domain sampled in full needs no link.
        self.census = population.covers == "all" and not (self.linked or population.means_only)
        self.known = np.zeros(len(self.labels), dtype=bool)
        has_members = population.members is None or self.members is not None
        self.known[: self.reported] = (n == self.N) & has_members if self.census else True
        self.observed = self.known[self.codes]

    def _domain_weights(self) -> np.ndarray:
        """The first-stage weight of each domain; 1 where there is none."""
        result = np.ones(len(self.labels))
        if self.domain_weight is not None:
            column = self.sample[self.domain_weight]
            values = columns.positive(column, "sample", "A weight")
            np.maximum.at(result, self.codes, values)
            advice = "It is one over the probability that the domain was selected."
            columns.refuse_rows(
                values < 1 - WEIGHT_ROUNDING, column, "sample", "is below 1", advice
            )
            varies = ~np.isclose(values, result[self.codes], rtol=WEIGHT_ROUNDING)
            columns.refuse_rows(varies, column, "sample", "varies within a domain", advice)
        return result

    @cached_property
    def weights(self) -> np.ndarray:
        """The full design weight of each sampled unit; 1 where nothing tells it."""
        if self.reweighted is not None:
            return self.reweighted.weights
        if self.weight is not None:
            return columns.numbers(self.sample[self.weight], "sample")
        expansion = np.ones(len(self.labels))
        if self.population is not None:
            n = np.maximum(self.n[: self.reported], 1)
            expansion[: self.reported] = (self.N - self.N_excluded) / n
        return expansion[self.codes]

    @property
    def within_weights(self) -> np.ndarray:
        return self.weights / self.domain_weights[self.codes]

    @property
    def selection_weights(self) -> np.ndarray:
        """Within-domain weights, for methods that read them as one over a probability."""
        if self.weight is None:
            raise InputError("This method needs the design weights: declare Survey(weight=...).")
        weights = restored_weights(self)[0]
        columns.refuse_rows(
            weights < 1 - WEIGHT_ROUNDING,
            self.sample[self.weight],
            "sample",
            "gives a within-domain weight below 1",
            "A weight is one over an inclusion probability: use the design weights, unscaled, "
            "and let weight include the factor domain_weight.",
        )
        return np.where(weights < 1 + WEIGHT_ROUNDING, 1.0, weights)

    @property
    def selection_warnings(self) -> list[str]:
        return restored_weights(self)[1]

    def require_population(self, who: str) -> None:
        if self.population is None:
            raise InputError(f"{who} needs a population: declare Survey(sample, population, ...).")

    def require_within_population(self, trials: Iterable[str | None] = ()) -> None:
        """Refuse more rows than the population has, unless one of these columns counts trials."""
        if self._too_many is not None and self._too_many[1].isdisjoint(trials):
            raise InputError(self._too_many[0])

    def borrowing(self, names: Sequence[str]) -> "Survey":
        """With the register's values of these columns, if the sample or a dead unit lacks them."""
        absent = [name for name in names if name not in self.sample.columns]
        if not self.linked or not set(absent) <= set(self.population.columns):
            return self
        listed = (name for name in names if name in self.sample and name in self.population.columns)
        blank = {
            k: self._closed() & columns.is_missing(self.sample[k]) for k in listed if self.dead
        }
        if not (wanted := [*absent, *(name for name in blank if blank[name].any())]):
            return self
        survey = copy.copy(self)
        survey.cache = {}  # designs belong to the sample that they were made from
        borrowed = self.register.of_sampled(wanted).reindex(range(len(self.sample)))
        survey.sample = self.sample.assign(**{name: borrowed[name].array for name in absent})
        for name in wanted[len(absent) :]:
            theirs = borrowed[name].to_numpy(dtype=object)[blank[name]]
            survey.sample[name] = replaced(self.sample[name], blank[name], theirs)
        return survey

    def with_columns(
        self,
        needed: Iterable[str | None],
        response: str | None = None,
        *,
        categories: Iterable[str | None] = (),
    ) -> "Survey":
        """This survey with the given columns in its sample, less incomplete rows if so asked.

        ``categories`` are those of them that are not computed with, even if they hold numbers.
        """
        names = [name for name in (response, *needed) if name is not None]
        if strange := [name for name in names if not isinstance(name, str | int)]:
            columns.require_columns(self.sample.columns, strange, "sample")
        if response is not None and (own := self.responding(response)) is not self:
            return own.with_columns(names[1:], response, categories=categories)
        names = list(dict.fromkeys(names))
        self.require_within_population(names)
        absent = [name for name in names if name not in self.sample.columns and name != response]
        if (survey := self.borrowing([name for name in names if name != response])) is not self:
            for name in absent if self.missing != "drop" else ():
                values = survey.sample[name].set_axis(self.sample[self.unit])
                columns.complete(values, "population, among the sampled units,")
        elif absent and self.population is not None and absent[0] in self.population.columns:
            known = dict.fromkeys([*self.sample, *self.population.columns])
            columns.require_columns(known, absent, "sample")
            raise InputError(
                f"The sample has no column {absent[0]!r}, though the population has. Add it to "
                "the sample, or link the tables with Survey(..., unit=)."
            )
        columns.require_columns(survey.sample.columns, names, "sample")
        codes = {*categories, *self.parts, self.unit, self.strata, self.cluster, self.time}
        numeric = [name for name in names if name not in codes]
        warnings = [
            *self._pair.warnings(names, response),
            *missing_codes.in_table(survey.sample, numeric),
        ]
        if warnings:
            survey = copy.copy(survey)
            survey._warn(*warnings)
        if self.missing == "drop":
            survey = copy.copy(survey)
            if survey._drop_incomplete(names):
                survey._declare()
        return survey

    def _drop_weightless(self) -> None:
        if self.weight is None:
            return
        column = self.sample[self.weight]
        weights = columns.numbers(column, "sample", gaps=True)
        negative = np.isfinite(weights) & (weights < 0)
        columns.refuse_rows(negative, column, "sample", "is negative", "A weight is 0 or more.")
        if (weights == 0).all():
            raise InputError(f"Column {self.weight!r} of the sample is 0 in every row.")
        if (weights == 0).any():
            self._drop(weights == 0, "a weight of 0")

    def _drop_incomplete(self, names: list[str]) -> bool:
        if self.missing != "drop":
            return False
        gaps = {name: columns.is_missing(self.sample[name]) for name in names}
        incomplete = np.any(list(gaps.values()), axis=0)
        if not incomplete.any():
            return False
        lacking = few(name for name, gap in gaps.items() if gap.any())
        if self.dead is not None and (dead := incomplete & self._closed()).any():
            raise InputError(
                f"{counted(int(dead.sum()), 'dead unit')} of the sample lack one of {lacking}. "
                "Dropping them would make totals too high, so give them the register's values."
            )
        if incomplete.all():
            raise InputError(f"Every row of the sample lacks one of {lacking}.")
        self._drop(incomplete, f"no value for {lacking}")
        return True

    def _drop(self, rows: np.ndarray, reason: str = "") -> None:
        message = (
            f"Dropped {counted(int(rows.sum()), 'sample row')} with {reason} "
            f"(index {few(self.sample.index[rows])})."
        )
        if self.population is not None and self.population.covers == "nonsampled":
            message += " The population leaves out sampled units, so they count in no total."
        if reason:
            self._warn(message)
        self.set_aside = pd.concat([self.set_aside, self.sample[rows][self.set_aside.columns]])
        self.sample = self.sample[~rows]
        self.reweighted = self.reweighted and self.reweighted.without(np.asarray(rows))

    def without_rows(self) -> "Survey":
        """What a worker needs in order to read its own part of the population."""
        other = copy.copy(self)
        other.register, other.cache = self.register.without_rows(), {}
        other.population = other.register.population
        del other._pair
        if self.reweighted is not None:
            other.reweighted = replace(self.reweighted, drawn=self.reweighted.drawn.without_rows())
        return other

    def size_by(self, members: bool) -> np.ndarray:
        """Each reported domain's persons, or else its units."""
        return self.persons if members else self.N

    @property
    def period_codes(self) -> np.ndarray:
        """Each sampled unit's period."""
        return self.grid.period[self.codes]

    def sizes(self) -> pd.DataFrame:
        """One row per reported domain: label, n, N, N_excluded and persons."""
        sizes = {"n": self.n[: self.reported], "N": self.N, "N_excluded": self.N_excluded}
        table = pd.DataFrame({"domain": self.domains, **sizes, "persons": self.persons})
        return self._pair.labelled(table, self.domain)

    @property
    def domains(self) -> pd.Index:
        """The labels of the domains: the population's, or without one the sample's."""
        return self.labels if self.register is None else self.register.labels

    def __repr__(self) -> str:
        return _described(self)


def warns_once(estimator: Estimator) -> Estimator:
    """Let an estimator issue no warning that another has issued of the same survey."""

    @wraps(estimator)
    def run(survey: Survey, *arguments: Any, **options: Any) -> Any:
        with once_of(survey).applied():
            result = estimator(survey, *arguments, **options)
        return result.finished(survey, survey.breakdown(options.get("by")))

    return cast(Estimator, run)


def once_of(survey: object) -> Once:
    """Anything but a survey is refused later, in words."""
    return survey.once if isinstance(survey, Survey) else Once()


def _refuse_clashes(
    domain: Sequence[str],
    weight: str | None,
    domain_weight: str | None,
    time: str | None,
    neighbours: object,
    replicate_weights: object,
) -> None:
    if domain_weight is not None and weight is None:
        raise InputError("domain_weight is a factor of the full design weight: give weight too.")
    if domain_weight is not None and time is not None:
        raise InputError(
            "domain_weight does not combine with time: the errors depend on whether domains were "
            "drawn once or in each period. Declare a Survey for each period."
        )
    if domain_weight is not None and replicate_weights is not None:
        raise InputError(
            "domain_weight does not combine with replicate_weights: they vary which domains were "
            "drawn, while a domain's estimate takes that as given."
        )
    refuse_crossed_neighbours(domain, neighbours)


def _refuse_with_nonresponse(
    nonresponse: str | None, population: Population | None, domain_weight: str | None
) -> None:
    if nonresponse is not None and population is not None and population.covers != "all":
        raise InputError(
            "nonresponse does not combine with covers='nonsampled': the non-respondents would be "
            "in neither table. Give the whole population."
        )
    if nonresponse is not None and domain_weight is not None:
        raise InputError(
            "nonresponse does not combine with domain_weight: a class would mix the domains that "
            "stand for themselves alone. Raise the weights yourself, and use missing='drop'."
        )


def refuse_crossed_neighbours(domain: Sequence[str], neighbours: object) -> None:
    if len(domain) > 1 and neighbours is not None:
        raise InputError(
            "Crossed domains do not combine with neighbours: a map does not say which of them are "
            "alike. Join the columns into one, and give pairs of its labels."
        )


def _recurring_cluster_warnings(survey: Survey) -> Iterator[str]:
    """Point out cluster labels that recur over time, unless their units show them to be one."""
    if survey.time is None or survey.cluster in (None, survey.domain, survey.unit):
        return
    names = {"cluster": survey.cluster, "stratum": survey.strata, "unit": survey.unit}
    rows = pd.DataFrame(
        {key: labels.encode(survey.sample[name])[0] for key, name in names.items() if name}
    )
    keys = list(rows.columns.drop("unit", errors="ignore"))
    rows["period"] = survey.period_codes
    recurring = int((rows.groupby(keys)["period"].nunique() > 1).sum())
    shown = 0
    if "unit" in rows:
        shown = len(rows.loc[rows.duplicated([*keys, "unit"]), keys].drop_duplicates())
    if 2 * shown < recurring:
        yield (
            f"In column {survey.cluster!r}, {counted(recurring, 'label')} of clusters recur in "
            "another period, with no units to show that the clusters do. Each is taken for one "
            "cluster, which makes the errors of changes too small if the numbers start again in "
            "each period. Say which is meant with Survey(..., same_clusters=True) or False."
        )


def _may_count_trials(survey: Survey) -> set[str]:
    """The columns that could hold binomial trials, of which no domain's sample has too many."""
    population, sample = survey.population, survey.sample
    found: set[str] = set()
    if population.covers != "all" or population.means_only or population.streamed or survey.linked:
        return found
    for name in set(sample.columns) & set(population.columns):
        (rows,) = survey.register.rows([name])
        both = rows.frame[name], sample[name]
        if not all(values.ndim == 1 and columns.holds_numbers(values) for values in both):
            continue
        whole, own = (columns.numbers(values, "table", gaps=True) for values in both)
        room = np.bincount(rows.domain, whole * rows.count * ~rows.excluded, survey.reported)
        taken = np.bincount(survey.codes, np.nan_to_num(own), survey.reported)[: survey.reported]
        if (whole % 1 == 0).all() and (np.fmax(taken, survey.n[: survey.reported]) <= room).all():
            found.add(name)
    return found


def _described(survey: Survey) -> str:
    grid, area = survey.grid, survey.grid.area[: survey.reported]
    sampled = len(np.unique(area[survey.n[: survey.reported] > 0]))
    lines = [
        f"Survey of {counted(len(survey.sample), 'unit')} in {sampled:,} of "
        f"{counted(len(np.unique(area)), 'domain')} ({survey.domain!r})"
    ]
    if grid.periods is not None:
        lines[0] += f", over {counted(len(grid.periods), 'period')} ({survey.time!r})"
    if grid.neighbours is not None:
        lines[0] += f", with {counted(len(grid.neighbours), 'pair')} of neighbours"
    if survey.population is not None:
        link = f"linked by {survey.unit!r}" if survey.linked else "sampled units added"
        link = "not linked, so predicted whole" if survey.census else link
        link = "known by domain means" if survey.population.means_only else link
        excluded = f"{survey.N_excluded.sum():,.0f} excluded"
        sizes = f"{survey.N.sum():,.0f} units, {excluded}; {link}"
        lines.append(f"Population: {'known by shares' if survey.by_shares else sizes}")
    names = ("weight", "domain_weight", "strata", "cluster", "nonresponse", "reclassified", "dead")
    design = [f"{name}={getattr(survey, name)!r}" for name in names if getattr(survey, name)]
    design = design if survey.weight else ["simple random within domains", *design]
    if survey.replicates:
        design.append(str(survey.replicates))
    return printable("\n".join([*lines, f"Design: {', '.join(design)}"]))
