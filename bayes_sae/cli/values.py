"""Read indicators, transforms and priors from the text of an option. Nothing is evaluated."""

import re
from typing import Any

import bayes_sae as bs
from bayes_sae.errors import InputError, choose
from bayes_sae.transforms.registry import TRANSFORMS

_WITH_NUMBER: dict[str, Any] = {
    f.__name__: f
    for f in (bs.quantile, bs.poverty_rate, bs.poverty_count, bs.poverty_gap, bs.poverty_severity)
}
_DISTRIBUTIONS = {"normal": "Normal", "lognormal": "LogNormal", "uniform": "Uniform"}


def number_list(text: str, option: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option} needs numbers separated by commas, not {text!r}.") from None


def indicator(text: str) -> Any:
    name, _, number = text.partition(":")
    if name not in _WITH_NUMBER:
        return bs.ratio(*text.split("/")) if text.count("/") == 1 else text
    if name != "quantile" and number:
        if share := re.fullmatch(r"([\d.]+)\*?median", number):
            return _WITH_NUMBER[name](bs.share_of_median(number_list(share[1], "--indicator")[0]))
        if not re.match(r"[-+.\d]", number):
            return _WITH_NUMBER[name](number)
    if not number or "," in number:
        raise InputError(f"--indicator {name} needs one number, as in {name}:0.25.")
    return _WITH_NUMBER[name](number_list(number, "--indicator")[0])


def shift(text: str) -> float | str:
    return text if text == "estimate" else float(text)


def transform(name: str | None, shift: float | str | None, power: float | None) -> Any:
    given = {key: value for key, value in (("shift", shift), ("power", power)) if value is not None}
    for key in given:
        takers = [own for own, kind in TRANSFORMS.items() if key in kind.__dataclass_fields__]
        if name not in takers:
            listed = " or ".join(filter(None, [", ".join(takers[:-1]), takers[-1]]))
            raise InputError(f"--{key} goes with --transform {listed}.")
    return None if name is None else TRANSFORMS[name](**given)


def _prior(text: str, option: str) -> Any:
    name, _, arguments = text.rpartition(":")
    values = number_list(arguments, option)
    if len(values) != (2 if name else 1):
        raise InputError(
            f"{option} takes a number, or a distribution such as lognormal:0,0.2; got {text!r}."
        )
    if not name:
        return values[0]
    import pymc as pm

    choose(option, name.lower(), list(_DISTRIBUTIONS))
    return getattr(pm, _DISTRIBUTIONS[name.lower()]).dist(*values)


def assignments(texts: list[str], option: str) -> dict[str, str]:
    pairs = [text.rpartition("=") for text in texts]
    if not all(name for name, _, _ in pairs) or len({name for name, _, _ in pairs}) < len(pairs):
        raise InputError(f"{option} takes NAME=VALUE, once for each name; got {texts}.")
    return {name: value for name, _, value in pairs}


def by_response(texts: list[str] | None, responses: list[str], option: str) -> dict[str, list[str]]:
    """Sort entries such as ``costs.ratio=0.8`` by what they begin with."""
    found: dict[str, list[str]] = {}
    for text in texts or ():
        if not (own := [name for name in responses if text.startswith(f"{name}.")]):
            raise InputError(f"With several responses, {option} takes {responses[0]}.{text}.")
        found.setdefault(name := max(own, key=len), []).append(text.removeprefix(f"{name}."))
    return found


def _nested(values: dict[str, Any], names: list[str], option: str) -> dict[str, Any]:
    """Gather entries such as ``slope_shift[x]`` under one name."""
    slopes = {
        name[12:-1]: values.pop(name)
        for name in list(values)
        if name.startswith("slope_shift[") and name.endswith("]")
    }
    for name in values:
        choose(option, name, [*names, "slope_shift[TERM]"])
    return values | ({"slope_shift": slopes} if slopes else {})


def excluded_prior(texts: list[str], option: str = "--excluded") -> Any:
    values = {name: _prior(text, option) for name, text in assignments(texts, option).items()}
    return bs.ExcludedPrior(**_nested(values, ["ratio", "shift", "domain_sd", "scale"], option))


def grids(texts: list[str]) -> dict[str, Any]:
    values = {
        name: number_list(text, "--sensitivity")
        for name, text in assignments(texts, "--sensitivity").items()
    }
    return _nested(values, ["ratio", "shift", "domain_sd", "scale", "tilt"], "--sensitivity")
