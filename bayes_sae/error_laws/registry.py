"""The error laws by name. This is the one place that lists them."""

from bayes_sae.error_laws.base import ErrorLaw
from bayes_sae.error_laws.learned import LearnedErrors
from bayes_sae.error_laws.normal import NormalErrors
from bayes_sae.error_laws.student import StudentErrors

ERROR_LAWS: dict[str, ErrorLaw] = {
    law.name: law for law in (NormalErrors(), StudentErrors(), LearnedErrors())
}
