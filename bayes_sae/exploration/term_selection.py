"""Choose a model's terms by a stepwise search, judged on domains that it has not seen."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_sae.data.formula.encoder import Encoder
from bayes_sae.data.formula.parse import Formula, parse_formula
from bayes_sae.data.matrix.model_matrix import ModelMatrix, require_survey
from bayes_sae.data.sample.survey import Survey
from bayes_sae.data.tables import columns
from bayes_sae.errors import InputError, counted, silenced, warn
from bayes_sae.exploration.stepwise import Step, Sums, forward
from bayes_sae.mixed.bootstrap import FittedModel
from bayes_sae.plots import diagnostics
from bayes_sae.plots.style import Axes, OptionalAxes
from bayes_sae.results.display import Displayed
from bayes_sae.runtime.execution import serial_blas
from bayes_sae.runtime.progress import Advance, progress_bar
from bayes_sae.runtime.streams import Stream, entropy, stream
from bayes_sae.transforms.base import Transform
from bayes_sae.transforms.registry import resolve_transform

_FOLDS, _FEWEST_DOMAINS = 10, 6
_MANY = 10  # candidates that are constant within domains
_PATIENCE = 10  # steps past the best, after which the search ends


class Selection(Displayed):
    """The result of :func:`select_terms`.

    Attributes
    ----------
    formula : str
        With the chosen terms.
    terms : list of str
        In the order in which they entered.
    seed : int
    """

    def __init__(self, formula: str, table: pd.DataFrame, candidates: int, seed: int) -> None:
        self.formula, self.seed, self._table, self._candidates = formula, seed, table, candidates
        self.terms = table["term"][table["selected"]].tolist()[1:]

    def table(self) -> pd.DataFrame:
        """A row for each step of the search.

        ``deviance`` is that of the held-out domains, less the best step's, and ``se`` the error of
        that difference. ``share_of_folds`` says how often the search chose the term without them.
        """
        return self._table.copy()

    def plot(self, *, ax: OptionalAxes = None) -> Axes:
        """Draw the held-out deviance at each step, and return the matplotlib axes."""
        return diagnostics.search(self._table, ax)

    def _display(self) -> tuple[str, pd.DataFrame, Sequence[str]]:
        title = f"Chose {len(self.terms)} of {counted(self._candidates, 'term')}"
        note = "A later fit takes the formula as given: its errors leave out the doubt of choosing."
        return title, self._table, [self.formula, note]


def _held_out(
    folds: list[Sums], spans: list[list[int]], before: list[set[int]], advance: Advance
) -> tuple[np.ndarray, list[list[int]]]:
    """Steps × folds of deviance, and the order in which each fold's own search added terms."""
    searches = [
        forward(Sums.joined([*folds[:k], *folds[k + 1 :]]), spans, before)
        for k in range(len(folds))
    ]
    deviances: list[list[np.ndarray]] = []
    paths: list[list[Step]] = [[] for _ in folds]
    while not deviances or len(deviances) - np.argmin(np.sum(deviances, axis=1)) <= _PATIENCE:
        steps = [next(search, None) for search in searches]
        if not any(steps):
            break
        for path, step in zip(paths, steps, strict=True):
            path.append(step or path[-1])
        deviances.append([path[-1].deviance(own) for path, own in zip(paths, folds, strict=True)])
        advance(1)
    return np.array(deviances), [[step.term for step in path] for path in paths]


def _searched(
    survey: Survey, parsed: Formula, encoder: Encoder, z: np.ndarray, seed: int, progress: bool
) -> Selection:
    names, spans, factors = encoder.spans()
    before = [{j for j, part in enumerate(factors) if part < whole} for whole in factors]
    values = np.column_stack([encoder.sample_matrix, z])
    spread = values[:, 1:].std(axis=0)
    varies = spread > 1e-12 * np.abs(values[:, 1:]).max(axis=0)
    if not varies[-1]:
        raise InputError(f"{parsed.response!r} does not vary, so no term can explain it.")
    values[:, 1:] = (values[:, 1:] - values[:, 1:].mean(axis=0)) / np.where(varies, spread, np.inf)
    areas, area = np.unique(survey.grid.area[survey.codes], return_inverse=True)
    if len(areas) < _FEWEST_DOMAINS or survey.n.max() < 2:
        raise InputError(
            f"Cross-validation over domains needs {_FEWEST_DOMAINS} sampled ones, some with "
            "several units."
        )
    fold = (stream(seed, Stream.CROSS_VALIDATION_FOLDS).permutation(len(areas)) % _FOLDS)[area]
    folds = [Sums.of(values[fold == k], survey.codes[fold == k]) for k in np.unique(fold)]
    with progress_bar("Searching", len(names), progress) as advance:
        deviance, paths = _held_out(folds, spans, before, advance)
    best = int(np.argmin(deviance.sum(axis=1)))
    apart = deviance - deviance[best]
    se = apart.std(axis=1, ddof=1) * np.sqrt(len(folds))
    search = zip(deviance, forward(Sums.joined(folds), spans, before), strict=False)
    order = [step.term for _, step in search]
    table = pd.DataFrame(
        {
            "step": range(len(order)),
            "term": ["Intercept" if term < 0 else names[term] for term in order],
            "deviance": apart.sum(axis=1)[: len(order)],
            "se": se[: len(order)],
            "share_of_folds": [
                np.mean([term in own[: best + 1] for own in paths]) for term in order
            ],
            "selected": np.arange(len(order)) <= best,
        }
    )
    right = " + ".join(names[term] for term in sorted(order[1 : best + 1])) or "1"
    known = Sums.joined(folds).within.diagonal() < 1e-8 * len(z)
    of_domains = {term for term, span in enumerate(spans) if known[span].all()}
    if len(of_domains) >= _MANY and of_domains & set(order[: best + 1]) and not survey.n.all():
        warn(
            f"Terms of the domains were chosen among {len(of_domains)}, on {len(areas)} domains. "
            "They fit those better than they will the others, so the intervals of domains with no "
            "sample will be somewhat too narrow."
        )
    return Selection(f"{parsed.left} ~ {right}", table, len(names), seed)


def select_terms(
    survey: Survey,
    formula: str,
    *,
    transform: str | Transform | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Selection:
    """Choose among a formula's terms, allowing for the domain effects.

    A forward search adds the term that most improves a nested-error model, so a covariate of the
    domains is judged on the number of domains. It stops where tenfold cross-validation over whole
    domains is best, with the search repeated in each fold. A category enters whole, and an
    interaction after its parts. Candidates may be collinear, or outnumber the units.

    Parameters
    ----------
    survey : Survey
    formula : str
        With every candidate. Add ``s(x)`` and ``(x | g)`` to the result afterwards.
    transform : str or transform, optional
        As in :class:`NestedError`. Give it to the model too.
    seed : int, optional
        Of the folds.
    progress : bool

    Returns
    -------
    Selection

    See Also
    --------
    compare_covariates : First check that the candidates are alike in both tables.
    compare_fits : Rank a few fitted models.

    Examples
    --------
    >>> households = bs.generate_households(seed=1)
    >>> survey = bs.SimpleRandom(900).draw(households, domain="district", seed=1)
    >>> chosen = bs.select_terms(survey, "log(income) ~ schooling + employed + household", seed=1)
    >>> chosen.formula
    'log(income) ~ schooling + employed'
    """
    require_survey(survey)
    parsed, root = parse_formula(formula), entropy(seed)
    given = resolve_transform(transform, parsed.transform)
    groups = any(term.slope or term.by != survey.parts for term in parsed.groups)
    if parsed.curves or groups or parsed.right != parsed.free_right:
        raise InputError(
            "select_terms chooses among plain terms. Add s(x), (x | g) and offset(x) afterwards."
        )
    if survey.population is not None:
        columns.require_columns(survey.population.columns, parsed.variables, "population")
    survey = survey.with_columns(parsed.variables, parsed.response)
    y = columns.response(survey.sample[parsed.response])
    given.check(y, parsed.response)
    encoder = Encoder(parsed, survey.sample, told=survey.warnings)
    if encoder.terms[0] != "Intercept":
        raise InputError("select_terms starts from the intercept, so the formula needs one.")
    current = f"{parsed.left} ~ 1"
    # An estimated power or shift depends on the terms, so the two are found in turn.
    for _ in range(2 if given.estimated else 1):
        scale = given.fitted(y)
        if given.estimated:
            with silenced():
                scale = FittedModel.of(ModelMatrix.of(survey, current), given, "reml").transform
        with serial_blas:
            selection = _searched(survey, parsed, encoder, scale.forward(y), root, progress)
        current = selection.formula
    return selection
