"""A nested-error model applied to a survey: its graphs, and its draws in the engine's terms."""

import hashlib
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bayes_sae.baselines.clustering import ignored_clusters
from bayes_sae.baselines.informative import EQUAL_WEIGHTS, complement_shares
from bayes_sae.baselines.weight_model import (
    WeightModel,
    domain_weight_column,
    ignored_weights,
    taken_whole,
)
from bayes_sae.bayes import priors
from bayes_sae.bayes.collapsed import CollapsedGraph
from bayes_sae.bayes.drift import KNOTS_BELOW, SizeScale
from bayes_sae.bayes.graph import Draws, Graph
from bayes_sae.bayes.latent import GeneralisedGraph
from bayes_sae.bayes.sample import Sample
from bayes_sae.bayes.take_all import TakeAllGraph
from bayes_sae.data import columns
from bayes_sae.data.design import Design, domain_sums
from bayes_sae.data.formula import require_full_rank
from bayes_sae.data.groups import Groups
from bayes_sae.data.labels import key as label_key
from bayes_sae.data.moments import Layout
from bayes_sae.errors import InputError, counted, warn
from bayes_sae.predict.parameters import Parameters
from bayes_sae.predict.selection import with_selection
from bayes_sae.transforms import Transform

# Up to this share, take-all units are simply left out of the weight model.
FEW_TAKE_ALL = 0.03


class Problem:
    """Everything that follows from a model and a survey before any sampling."""

    def __init__(self, model: Any, survey: Any, size_scale: SizeScale | None = None) -> None:
        self.model = model
        self.warnings: list[str] = []
        roles = {"variance": model.variance, "log_size": model.drift, "exposure": model.exposure}
        self.design = design = Design.of(survey, model.formula, **roles)
        self.survey, y = design.survey, design.y
        self.modelled = self._modelled_rows()
        self.transform = model.transform.fitted(y[self.modelled])
        population = self.survey.population
        if population is not None and population.means_only and not model.is_linear:
            raise InputError(
                "A population known by domain means serves only a model that is linear in the "
                "response, with no transform, drift, zeros or family. Give unit rows or cells."
            )
        if model.drift is not None and size_scale is None:
            self.survey.require_population("drift=")
            size_scale = SizeScale.of(design)
        self.size_scale = size_scale
        self.sample = Sample(
            design.sample, y, design.terms, len(self.survey.labels), self.transform, size_scale
        )
        self.censored = False
        if model.informative:
            self._add_weights()

    def _modelled_rows(self) -> np.ndarray:
        """Check the response, and return the rows of the normal part."""
        model, y, name = self.model, self.design.y, self.design.formula.response
        values = self.survey.sample[name]
        if model.family == "bernoulli":
            columns.flags(values, "sample")
        elif model.family == "poisson":
            columns.counts(values.astype(float) if values.dtype == bool else values, "sample")
        if model.zeros:
            advice = "zeros=True is for values of zero or more; Asinh() takes negative ones."
            columns.refuse_rows(y < 0, values, "sample", "is negative", advice)
            if y.all():
                raise InputError(f"{name!r} has no zeros in the sample, so leave out zeros=True.")
            require_full_rank(self.design.x[y > 0], self.design.terms, "the units above zero")
        elif model.family != "normal" and (
            not y.any() or (model.family == "bernoulli" and y.all())
        ):
            raise InputError(
                f"{name!r} is {y[0]:g} throughout the sample, so there is nothing to model."
            )
        rows = np.flatnonzero(y > 0) if model.zeros else np.arange(len(y))
        model.transform.check(y[rows], name)
        return rows

    def _add_weights(self) -> None:
        survey, model = self.survey, self.model
        weights = WeightModel(self.design, survey.inverse_probabilities())
        logs = domain_weight_column(self.design)
        self.sample = replace(
            self.sample,
            weights=weights,
            log_domain_weight=logs,
            complement_shares=complement_shares(survey),
            selection_offset=None if weights.constant else self._selection_offset(),
        )
        share = weights.censored_share
        if weights.constant:
            self.warnings.append(
                warn(EQUAL_WEIGHTS + " Take-all units are not counted." * bool(share))
            )
        elif share > FEW_TAKE_ALL:
            self.censored = model.drift is None and not self.transform.estimates_power
            if not self.censored:
                self.warnings.append(
                    warn(
                        f"{share:.0%} of the sample is take-all. With drift or an estimated power "
                        "their weights are left out, which makes the correction too small."
                    )
                )
        others = int((survey.n == 0).sum())
        if others and survey.domain_weight is None:
            self.warnings.append(
                warn(
                    f"With no domain_weight, the {counted(others, 'domain')} with no sample are "
                    "taken to be like the sampled ones."
                )
            )

    @cached_property
    def selected(self) -> np.ndarray:
        """One for a domain whose units are left to selection, and zero for one taken whole."""
        return 1.0 - taken_whole(self.survey)

    @cached_property
    def _variance_line(self) -> np.ndarray:
        """The coefficients that come nearest to the variance factors."""
        layout = Layout.of(self.design)
        return layout.to_terms @ layout.residuals(self.design.sample.or_ones("variance"))[0]

    def _selection_offset(self) -> np.ndarray | None:
        """What selection adds to the sample's mean, per unit of b σ², beyond what the terms can.

        It lowers a unit's mean by b σ² v, except in a domain that was taken whole.
        """
        variance = self.design.sample.or_ones("variance")
        offset = self.design.x @ self._variance_line - variance * self.selected[self.survey.codes]
        return offset if np.abs(offset).max() > 1e-8 * variance.max() else None

    @cached_property
    def graphs(self) -> list[Graph]:
        """The parts of the model, which are independent given the data."""
        model, sample = self.model, self.sample
        given = priors.require_known(model.priors, model.parameters, sample.terms)
        if model.family != "normal":
            return [GeneralisedGraph(sample, model.family, given)]
        normal = replace(sample, cells=sample.cells.take(self.modelled), y=sample.y[self.modelled])
        own = {name: prior for name, prior in given.items() if name != "nonzero_sigma_domain"}
        graph = CollapsedGraph(normal, own, flat=model.priors == "flat")
        if model.zeros:
            return [
                graph,
                GeneralisedGraph(
                    replace(sample, y=1.0 * (sample.y > 0)), "bernoulli", given, "nonzero_"
                ),
            ]
        return [TakeAllGraph(graph) if self.censored else graph]

    @property
    def rough_scale(self) -> Transform:
        """The transform, with an estimated power at its best value."""
        graph: Any = self.graphs[0]
        return self.transform.at(graph.response.power if self.transform.estimates_power else None)

    def doubts(self) -> list[str]:
        """Warnings about the data, for a fit that is about to be made."""
        model, y = self.model, self.design.y
        plain = model.family == "normal" and not model.zeros
        z = self.rough_scale.forward(y) if plain else y
        doubts, remedy = (
            ignored_clusters(self.design, z),
            "add the design's variables to the formula",
        )
        if model.informative:
            return self.warnings + doubts
        if plain and np.isin(y, (0, 1)).all():
            return [warn("A normal model suits a yes/no response poorly. Use family='bernoulli'.")]
        return doubts + ignored_weights(self.design, z, remedy + " or set informative=True" * plain)

    @cached_property
    def weight_terms(self) -> np.ndarray:
        """The terms that vary within domains, and so have a part in the weight model."""
        weights = self.sample.weights
        if weights is None or weights.constant:
            return np.array([], dtype=int)
        x = self.design.x[weights.rows]
        return np.flatnonzero(
            np.abs(weights.centred(x)).max(axis=0) > 1e-12 * np.abs(x).max(axis=0)
        )

    def tidied(self, posterior: Draws) -> Draws:
        if "weight_beta" in posterior:
            own = posterior.pop("weight_beta")[:, self.weight_terms]
            posterior |= {"weight_beta": own} if own.size else {}
        return posterior

    @property
    def coords(self) -> dict[str, Any]:
        terms = np.array(self.design.terms, dtype=object)
        knots = {} if self.size_scale is None else {"knot": self.size_scale.free_knots}
        return {
            "term": terms,
            "domain": self.survey.labels,
            "weight_term": terms[self.weight_terms],
            **knots,
        }

    def parameters(self, posterior: Draws) -> Parameters:
        def column(name: str) -> Any:
            return posterior[name][:, None] if name in posterior else None

        beta = posterior["beta"]
        parameters = Parameters(
            self.transform,
            self.model.family,
            beta=beta,
            effect=posterior["domain_effect"],
            sigma=column("sigma_unit"),
            power=column("power"),
            positive_beta=posterior.get("nonzero_beta"),
            positive_effect=posterior.get("nonzero_effect"),  # type: ignore[arg-type]
        )
        if (scale := self.size_scale) is not None:
            curve = np.insert(posterior["drift_curve"], KNOTS_BELOW, 0, axis=1)
            slope, origin = posterior["domain_slope"], (scale.origin, scale.sd)
            parameters = replace(
                parameters,
                knots=scale.knots,
                size_origin=origin,
                curve=curve,
                slope=slope,
                kappa=column("kappa"),
            )
        if "tilt" in posterior:
            selected = np.broadcast_to(self.selected, parameters.effect.shape)
            parameters = replace(parameters, selected=selected)
        if (shift := column("selection_shift")) is not None:
            parameters = replace(
                parameters, beta=beta + shift * self._variance_line, selection_shift=shift
            )
        if "tilt" in posterior and posterior["tilt"].any():
            weight_beta = np.zeros(beta.shape)
            weight_beta[:, self.weight_terms] = posterior.get("weight_beta", 0)
            noise = posterior.get("weight_sd", np.zeros(len(beta)))[:, None]
            parameters = replace(
                parameters, tilt=column("tilt"), weight_beta=weight_beta, weight_sd=noise
            )
        return parameters

    def with_complement(self, parameters: Parameters, **execution: Any) -> Parameters:
        """Add what the non-sampled units of sampled domains need under informative sampling."""
        design, survey = self.design, self.survey
        if parameters.tilt is None or survey.census:
            return parameters
        if not survey.population.means_only:
            return with_selection(parameters, Groups.of(design).targets(design.y), **execution)
        # What the sample falls short of the population's mean, the rest must make up.
        codes, domains = survey.codes, len(survey.labels)
        variance = np.bincount(codes, design.sample.or_ones("variance"), domains) * self.selected
        total = parameters.tilt * parameters.sigma**2 * variance
        if self.censored:
            total += parameters.beta @ domain_sums(codes, design.x, domains).T
            total += parameters.effect * survey.n
            if parameters.selection_shift is not None:
                total -= parameters.selection_shift * variance
            total -= np.bincount(codes, design.y, domains)
        return replace(parameters, complement_total=total)

    def fingerprint(self) -> dict[str, Any]:
        """What identifies the survey, whatever its row order, without revealing any unit."""
        design, survey = self.design, self.survey
        weights = (
            [survey.weights, survey.domain_weights[survey.codes]] if self.model.informative else []
        )
        roles = [getattr(design.sample, role) for role in sorted(design.roles)]
        values = np.column_stack([survey.codes, design.y, design.x, *roles, *weights])
        # Sums and cross-products, since exact bits may differ between machines.
        centred = values - values.mean(axis=0)
        spread = centred.std(axis=0)
        scaled = np.divide(
            centred,
            spread,
            out=np.zeros(values.shape),
            where=spread > 1e-12 * np.abs(values).max(axis=0),
        )
        labels = "\n".join(map(label_key, survey.labels)).encode()
        return {
            "terms": design.terms,
            "domains": hashlib.sha256(labels).hexdigest(),
            "n": survey.n,
            "N": None if survey.population is None else np.r_[survey.N, survey.N_excluded],
            "means": values.mean(axis=0),
            "spreads": spread,
            "correlations": (scaled.T @ scaled / len(values)).ravel(),
        }
