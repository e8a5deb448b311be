"""The families by name. This is the one place that lists them."""

from bayes_sae.families.base import Family
from bayes_sae.families.bernoulli import Bernoulli
from bayes_sae.families.binomial import Binomial
from bayes_sae.families.categorical import Categorical
from bayes_sae.families.negative_binomial import NegativeBinomial
from bayes_sae.families.normal import Normal
from bayes_sae.families.poisson import Poisson

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (Normal(), Bernoulli(), Binomial(), Categorical(), Poisson(), NegativeBinomial())
}
