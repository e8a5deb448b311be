"""Save a fit, and open it again beside its survey."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from bayes_sae.bayes import compat, examine
from bayes_sae.bayes.area_level import AreaProblem
from bayes_sae.bayes.drift import SizeScale
from bayes_sae.bayes.priors import describe_priors, restored_priors
from bayes_sae.bayes.problem import Problem
from bayes_sae.data.areas import Areas
from bayes_sae.data.survey import Survey
from bayes_sae.errors import InputError, warn
from bayes_sae.results import storage
from bayes_sae.transforms import transform_from, transform_record

_DIFFERENCES = {
    "terms": "its formula gives other terms",
    "domains": "it has other domains",
    "n": "its sample sizes differ",
    "N": "its population's sizes differ",
}


def save(
    path: storage.Location, problem: Any, idata: Any, seed: int, warnings: Sequence[str]
) -> None:
    model, groups = problem.model, compat.groups_of(idata)
    record = {f.name: getattr(model, f.name) for f in fields(model)} | {
        "priors": describe_priors(model.priors)
    }
    header: dict[str, Any] = {"model": record, "seed": seed, "warnings": warnings}
    if isinstance(problem, AreaProblem):
        header["areas"] = vars(problem.areas)
    else:
        record["transform"] = transform_record(model.transform)
        header["survey"] = problem.fingerprint()
        header["size_scale"] = None if problem.size_scale is None else vars(problem.size_scale)
    if isinstance(model.priors, dict) and "log_prior" not in groups:
        # The file cannot hold the user's distributions, so it holds what the checks need of them.
        groups["log_prior"] = examine.log_prior(problem, idata)
    by_unit = problem.survey is not None and any("unit" in group.dims for group in groups.values())
    storage.write(path, "Fit", header, groups, unit_records=by_unit)


def load(path: storage.Location, survey: Any) -> tuple[Any, Any, int, list[str]]:
    from bayes_sae.bayes.fay_herriot import FayHerriot
    from bayes_sae.bayes.nested_error import NestedError

    header, groups = storage.read(path, "Fit")
    record = header["model"] | {"priors": restored_priors(header["model"]["priors"])}
    problem: Any
    if "areas" in header:
        if isinstance(survey, Survey):
            raise InputError(
                f"{path} holds an area-level fit with its own table: load it without a survey."
            )
        arrays = {
            name: np.array(header["areas"][name]) for name in ("x", "y", "z", "variance", "exact")
        }
        problem = AreaProblem(FayHerriot(**record), Areas(**header["areas"] | arrays))
    else:
        if survey is None:
            raise InputError(
                f"{path} holds no unit records. Give its survey: Fit.load(path, survey)."
            )
        scale = header["size_scale"]
        scale = scale and SizeScale(scale["origin"], scale["sd"], np.array(scale["knots"]))
        model = NestedError(**record | {"transform": transform_from(record["transform"])})
        try:
            problem = Problem(model, survey, scale)
            _require_same(header["survey"], problem.fingerprint())
        except InputError as error:
            raise InputError(
                f"This is not the survey that {path} was fitted to: {error}"
            ) from error
        for name, group in groups.items():
            if "domain" in group.dims:
                groups[name] = group.assign_coords(domain=storage.coordinate(problem.survey.labels))
    for message in header["warnings"]:
        warn(message)
    return problem, compat.make_idata(groups), header["seed"], header["warnings"]


def _require_same(saved: dict[str, Any], found: dict[str, Any]) -> None:
    for name, difference in _DIFFERENCES.items():
        if not np.array_equal(saved[name], found[name]):
            raise InputError(f"{difference}.")
    spread = found["spreads"] + 1e-5 * np.abs(found["means"])
    for name, unit in (("means", spread), ("spreads", spread), ("correlations", 100.0)):
        if (
            np.shape(saved[name]) != found[name].shape
            or (np.abs(saved[name] - found[name]) > 1e-9 * unit).any()
        ):
            raise InputError("its sampled values differ.")
