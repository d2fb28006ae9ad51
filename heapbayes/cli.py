"""The command line."""

import json
import math
import sys
import warnings
from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

import heapbayes as hb
from heapbayes.coding.codes import KEEP, read_recode
from heapbayes.correction.column import as_formula
from heapbayes.correction.correct import corrected_fit
from heapbayes.correction.model_text import model_file
from heapbayes.errors import is_full_disk
from heapbayes.families.model import Model
from heapbayes.io.readers import as_frame
from heapbayes.report.files import image_format, write_figure, write_text
from heapbayes.report.tables import printable
from heapbayes.results.base import inference_of, report_tables
from heapbayes.results.export import export, prepare
from heapbayes.validate.columns import select

app = typer.Typer(
    help="Models for survey answers that people rounded.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


Out = Annotated[Path | None, typer.Option(help="A folder for the report, tables and fits.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


class Method(StrEnum):
    BOTH = "both"
    MLE = "mle"
    BAYES = "bayes"


def _for_json(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("index")
    if isinstance(value, Mapping | pd.Series):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_for_json, value))
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _summary(result: hb.Result[Model]) -> dict[str, Any]:
    if isinstance(result, hb.Posterior):
        own = {"diagnostics": result.diagnostics()}
    else:
        own = {
            name: getattr(result, name, None) for name in ("loglike", "converged", "on_boundary")
        }
    labels = result.model.labels  # a program reads these, so a factor keeps its codes
    return own | {
        "nobs": result.nobs,
        "params": result.params.set_axis(labels),
        "std_errors": result.std_errors.set_axis(labels),
        "conf_int": result.conf_int().set_axis(labels),
        "notes": result.summary().notes,
    }


@app.command()
def run(
    model: Annotated[str, typer.Argument(help="A TOML model file, or a bundled model's name.")],
    data: Annotated[Path | None, typer.Option(help="A data file to use instead.")] = None,
    method: Annotated[Method, typer.Option(help="Which engines to run.")] = Method.BOTH,
    seed: Annotated[int | None, typer.Option(min=0, help="Makes the sampling repeatable.")] = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Fit a model by maximum likelihood, sample its posterior, and compare the two."""
    built = hb.read_model(model, data)
    if out is not None:
        out = out.expanduser()
        prepare(["mle"] * (method != Method.BAYES) + ["posterior"] * (method != Method.MLE), out)
    results: dict[str, hb.Result[Model]] = {}
    if method != Method.BAYES:
        results["mle"] = built.fit()
    if method != Method.MLE:
        results["posterior"] = posterior = built.sample(seed=seed)
    if as_json:
        summaries = {name: _summary(result) for name, result in results.items()}
        print(json.dumps(_for_json(summaries), allow_nan=False))
    elif len(results) == 1:
        print(*results.values())
    else:
        found = posterior.diagnostics()
        criterion = inference_of(results["mle"]).estimate.facts()[0]
        print(built, hb.compare(mle=results["mle"], posterior=posterior), sep="\n\n")
        print(
            f"\n{criterion}.\nChains: R-hat at most {found['max_rhat']:.3f}, "
            f"bulk ESS at least {found['min_ess_bulk']:.0f}, "
            f"{found['divergences']:.0f} divergences."
        )
    if out is not None:
        export(results, out)
        _say(f"Wrote {out / 'report.html'}, with the tables and the saved fits beside it.")


File = Annotated[Path, typer.Argument(help="A data file.")]
Counts = Annotated[str | None, typer.Option(help="A column of frequencies.")]
Weights = Annotated[str | None, typer.Option(help="A column of survey weights.")]
Recode = Annotated[
    list[str] | None, typer.Option(help="A code and its meaning, as 88=0 or 77=missing. Repeat it.")
]
Resolution = Annotated[float | None, typer.Option(help="The finest unit recorded, such as 0.1.")]


def _codes(pairs: list[str] | None) -> dict[Any, Any] | None:
    found: dict[str, Any] = {}
    for code, _, meaning in (
        pair.partition("=") for given in pairs or () for pair in given.split(",")
    ):
        if meaning.strip().casefold() == KEEP:
            found[code.strip()] = KEEP
            continue
        try:
            found[code.strip()] = (
                None if meaning.strip().casefold() in ("missing", "none") else float(meaning)
            )
        except ValueError:
            raise hb.SpecificationError(
                f"--recode {code}={meaning} cannot be read. Write it as 88=0 or 77=missing."
            ) from None
    return read_recode(found) or None


@app.command()
def correct(
    file: File,
    column: Annotated[str, typer.Argument(help="A column, or a formula such as 'cigs ~ age'.")],
    counts: Counts = None,
    weights: Weights = None,
    strata: Annotated[str | None, typer.Option(help="A column of sampling strata.")] = None,
    cluster: Annotated[str | None, typer.Option(help="A column of sampling units.")] = None,
    event: Annotated[str | None, typer.Option(help="A column in which 0 is censored.")] = None,
    censored: Annotated[
        str | None, typer.Option(help="Censored at t: at_least t, or beyond t as in R's Surv.")
    ] = None,
    recode: Recode = None,
    resolution: Resolution = None,
    maximum: Annotated[float | None, typer.Option(help="The top of a bounded scale.")] = None,
    continuous: Annotated[
        bool | None, typer.Option(help="Whether the truth is a measurement, and no count.")
    ] = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Find how a column was rounded, correct it, and print the model file that repeats that."""
    design = {"weights": weights, "strata": strata, "cluster": cluster}
    given = {"counts": counts, **design, "event": event, "censored": censored}
    scale = {"resolution": resolution, "continuous": continuous, "maximum": maximum}
    options = given | {"recode": _codes(recode), **scale}
    if out is not None:
        prepare(["mle"], out := out.expanduser())
    formula, options = as_formula(column, file), {n: v for n, v in options.items() if v is not None}
    fit, options = corrected_fit(formula, file, True, options)
    kind = type(fit.model).__name__
    text = model_file(kind, file.as_posix(), formula, options)
    if as_json:
        tables = report_tables(fit)
        said = tables["answer"]
        found = {"answer": said, "words": [*said.facts, *said.notes], "model_file": text}
        found |= {name: tables[name].to_dict("records") for name in ("corrected", "candidates")}
        print(json.dumps(_for_json(found | {"mle": _summary(fit)}), allow_nan=False))
    else:
        print(
            fit,
            "# A model file that repeats this:\n" + "\n".join(map(printable, text.splitlines())),
            sep="\n\n",
        )
    if out is not None:
        export({"mle": fit}, out)
        write_text(
            out / "model.toml", model_file(kind, file.resolve().as_posix(), formula, options) + "\n"
        )
        _say(
            f"Wrote {out / 'report.html'}, with the tables, the model and the saved fit beside it."
        )


@app.command()
def mortality(
    file: Annotated[Path, typer.Argument(help="A DHS births recode, or its zip.")],
    period: Annotated[
        int, typer.Option(min=0, help="Months before the interview; 0 for all births.")
    ] = 60,
    by: Annotated[str | None, typer.Option(help="A column of groups, such as v025.")] = None,
    before: Annotated[
        int, typer.Option(min=0, help="End the period so many months before the interview.")
    ] = 0,
    strata: Annotated[
        list[str] | None, typer.Option(help="A column of strata; repeat it to cross several.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Give neonatal, infant and under-five mortality, reported beside corrected."""
    if before and not period:
        raise hb.SpecificationError("--before needs a --period above 0, such as 60.")
    months = (before, before + period) if period else None
    rates = hb.child_mortality(file, period=months, by=by, strata=strata or None)
    found = {"rates": rates.reset_index().to_dict("records"), "words": [*rates.facts, *rates.notes]}
    print(json.dumps(_for_json(found), allow_nan=False) if as_json else rates)


@app.command()
def scan(
    file: File,
    column: Annotated[str, typer.Argument(help="A column of numbers.")],
    counts: Counts = None,
    plot: Annotated[Path | None, typer.Option(help="An image file for the histogram.")] = None,
    weights: Weights = None,
    recode: Recode = None,
    resolution: Resolution = None,
) -> None:
    """Find the heaps in a column, and print a model file to start from."""
    if plot is not None:
        plot = plot if plot.suffix else Path(f"{plot}.png")
        image_format(plot)
    names = [column, *filter(None, [counts, weights])]
    frame = select(as_frame(file, names), names)
    found = hb.scan(
        frame[column],
        counts=frame.get(counts),
        weights=frame.get(weights),
        recode=_codes(recode),
        resolution=resolution,
    )
    print(found.text_histogram(), found.summary(found.model_file(file.as_posix())), sep="\n\n")
    if plot is not None:
        write_figure(plot, found.plot())


def _say(message: object) -> None:
    print("\n".join(map(printable, str(message).splitlines())), file=sys.stderr)


def main() -> None:
    warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a legacy console lacks some letters
    try:
        app()
    except (hb.DataError, hb.SpecificationError) as error:
        _say(f"{type(error).__name__}: {error}")
        if " in row " in str(error):
            _say("Rows are counted from 0, below the header.")
        sys.exit(2)
    except OSError as error:
        remedy = "Make room on the disk." if is_full_disk(error) else "Check the path."
        _say(f"Cannot use {error.filename or 'a file'}: {error.strerror or error}. {remedy}")
        sys.exit(2)
    except MemoryError:
        _say("The memory ran out. Use fewer records, fewer levels or a coarser unit.")
        sys.exit(2)
