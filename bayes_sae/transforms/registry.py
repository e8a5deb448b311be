"""The transforms by name. This is the one place that lists them."""

from typing import Any

from bayes_sae.errors import InputError, choose
from bayes_sae.transforms.asinh import Asinh
from bayes_sae.transforms.base import Transform
from bayes_sae.transforms.boxcox import BoxCox
from bayes_sae.transforms.identity import Identity
from bayes_sae.transforms.log import Log
from bayes_sae.transforms.sqrt import Sqrt

TRANSFORMS: dict[str, type[Transform]] = {
    "none": Identity,
    "log": Log,
    "sqrt": Sqrt,
    "boxcox": BoxCox,
    "asinh": Asinh,
}


def _name_of(transform: Transform) -> str:
    for name, kind in TRANSFORMS.items():
        if type(transform) is kind:
            return name
    raise InputError(f"{transform!r} is not among the package's transforms, so it cannot be saved.")


def resolve_transform(given: "str | Transform | None", in_formula: Transform) -> Transform:
    """Combine the ``transform=`` option with a transform written in the formula."""
    if given is None:
        return in_formula
    if not isinstance(given, Transform):
        choose("transform", given, list(TRANSFORMS))
        given = TRANSFORMS[given]()
    if not in_formula.is_identity and given != in_formula:
        raise InputError(
            f"The formula asks for {in_formula.describe()} and transform= for {given.describe()}. "
            "Give the transform once."
        )
    return given


def transform_record(transform: Transform) -> dict[str, Any]:
    """A transform as plain values, for a saved file."""
    return {"name": _name_of(transform), **vars(transform)}


def transform_from(record: dict[str, Any]) -> Transform:
    return TRANSFORMS[record["name"]](
        **{key: value for key, value in record.items() if key != "name"}
    )
