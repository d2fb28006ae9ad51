"""A heaped model in sentences, for a methods paragraph."""

from heapbayes.coding.codes import KEEP, each_meaning
from heapbayes.families.heaped.estimates import diagnosis_of
from heapbayes.families.heaped.problem import HeapedProblem
from heapbayes.families.heaped.specification import OrdinalSpecification
from heapbayes.families.heaped.text.answer import what_was_rounded
from heapbayes.parts.baseline import is_penalised_spline
from heapbayes.parts.values import as_text
from heapbayes.report.tables import Table
from heapbayes.report.words import figure, joined
from heapbayes.results.inference import Inference
from heapbayes.results.methods import answer_in_words, covariates_in_words
from heapbayes.validate.columns import plural


def _law(problem: HeapedProblem) -> str:
    if isinstance(problem.specification, OrdinalSpecification):
        return f"an ordered {problem.specification.link} model"
    frailty = " with gamma frailty" * (problem.structure.frailty is not None)
    return f"a discrete-time proportional hazard{frailty}"


def _assumption(problem: HeapedProblem) -> str:
    specification, baseline = problem.specification, problem.specification.baseline
    if is_penalised_spline(baseline):
        shape = "the unrounded distribution as smooth (a penalised spline; Eilers and Marx 1996)"
    elif specification.flat:
        spans = joined(f"{first} to {last}" for first, last in specification.flat)
        shape = f"the baseline to be constant over the values {spans}"
    elif isinstance(baseline, str):
        return ""
    else:
        shape = f"the baseline to be {baseline.shape_in_words()}"
    if specification.spikes:
        shape += f", apart from a real mass at {joined(map(as_text, specification.spikes))}"
    return f"{'To tell rounding from real peaks, we' if problem.is_heaped else 'We'} took {shape}."


def model_in_words(inference: Inference[HeapedProblem]) -> list[str]:
    problem = inference.problem
    specification, values = problem.specification, problem.values
    reports = f"the {problem.nobs:,} reports of {specification.outcome}"
    law = _law(problem) + covariates_in_words(problem)
    if problem.is_heaped:
        source = "Arulampalam, Corradi and Gutknecht 2017"
        source += "; Arulampalam, Corradi, Gutknecht and Yan 2020" * isinstance(
            specification, OrdinalSpecification
        )
        who = (
            f", with chances that depend on {joined(terms)}"
            if (
                terms := [
                    *problem.specification.rounding_formula.terms,
                    *problem.specification.rounding_formula.groups,
                ]
            )
            else ""
        )
        found = [
            f"We corrected {reports} for rounding with a heaping model (after {source}).",
            f"In it the true value follows {law}, and a respondent reports either that value or "
            f"one rounded to {what_was_rounded(problem)}{who}.",
        ]
    else:
        found = [f"We described {reports} by {law}, taking every report as true."]
    found.append(_assumption(problem))
    search = problem.layout.search
    if search is not None and search.n_schemes > 1:
        found.append(
            f"The rounding scheme was chosen among {search.n_schemes} by "
            "marginal likelihood, and the intervals of corrected figures allow for that choice."
        )
    elif problem.layout.alternatives:
        others = plural(len(problem.layout.alternatives), "other rounding scheme")
        found.append(f"The intervals of corrected figures allow for {others}.")
    if problem.is_continuous:
        found.append(
            "The true value was taken as continuous, so a threshold splits the recorded value that "
            "it falls on, by the fitted density."
        )
    if problem.structure.groups.column is not None:
        own = " and rounding" * problem.is_heaped
        found.append(f"Each level of {problem.structure.groups.column} had its own baseline{own}.")
    if specification.event is not None:
        meaning = "at least" if specification.censored == "at_least" else "more than"
        found.append(
            f"Records with {specification.event} = 0 were censored: they lasted {meaning} their "
            "value."
        )
    if specification.entry_column is not None:
        found.append(
            f"Entry was delayed until {specification.entry_column}, the first value at risk."
        )
    if not values.is_bounded:
        found.append(f"Values of {values.labels[-1]} or more formed one category.")
    codes = dict(each_meaning(specification.recode))
    found += [
        f"The code {code} was read as {new}."
        for code, new in codes.items()
        if new not in (None, KEEP)
    ]
    if gone := [code for code, new in codes.items() if new is None]:
        found.append(f"Records with the code{'s' * (len(gone) > 1)} {joined(gone)} were left out.")
    if disputed := [
        as_text(one.disputed) for one in problem.layout.alternatives if one.disputed is not None
    ]:
        found.append(
            f"The reports cannot settle whether the peak at {joined(disputed)} is real, and the "
            "intervals allow for both readings."
        )
    return found


def result_in_words(
    inference: Inference[HeapedProblem], said: Table | None, asked: Table | None
) -> str:
    """The fit, and the figure that was `asked` for; or else the last row of what is `said`."""
    misfit, found, is_heaped = diagnosis_of(inference).misfit, [], inference.problem.is_heaped
    if misfit is not None and misfit.df >= 1:
        poor = ", so the model describes the reports poorly" * misfit.is_grave
        found.append(f"The deviance was {misfit.in_figures()}{poor}.")
    if asked is not None:
        found.append(answer_in_words(asked))
    elif said is not None and is_heaped:
        reported, corrected, lower, upper = map(figure, said.iloc[-1])
        found.append(
            f"After correction the share {said.index[-1].removeprefix('% ')} was {corrected}% "
            f"(95% interval {lower}% to {upper}%), against {reported}% as reported."
        )
    found += ["The correction undoes rounding only, and no other misreporting."] * is_heaped
    return " ".join(found)
