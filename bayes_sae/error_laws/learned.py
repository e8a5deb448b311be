"""Errors whose shape is the sample's own, and whose spread is learnt from it."""

from collections.abc import Mapping
from typing import ClassVar

from bayes_sae.error_laws.base import ErrorLaw
from bayes_sae.error_laws.normal import NormalErrors


class LearnedErrors(NormalErrors):
    """The normal likelihood fits the mean, which it does whatever the errors' shape."""

    name = "learned"
    is_normal, is_learned = False, True
    refusals: ClassVar[Mapping[str, str]] = {"informative": ErrorLaw.refusals["informative"]}
