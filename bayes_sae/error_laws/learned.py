"""Errors whose shape is the sample's own, and whose spread is learnt from it."""

from bayes_sae.error_laws.normal import NormalErrors


class LearnedErrors(NormalErrors):
    """The normal likelihood fits the mean, which it does whatever the errors' shape."""

    name = "learned"
    is_normal, is_learned = False, True
