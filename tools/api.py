"""Writes docs/api.md from the docstrings: `python -m tools.api`."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import heapbayes as hb

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
EXPORTED = {name: getattr(hb, name) for name in hb.__all__ if name != "datasets"}
DATASETS = {f"datasets.{name}": getattr(hb.datasets, name) for name in hb.datasets.__all__}
MODELS: dict[str, Any] = {name: one for name, one in EXPORTED.items() if hasattr(one, "to_pymc")}
FITS = {"HeapedHazard": hb.HeapedFit, "HeapedOrdinal": hb.HeapedFit, "HeapedSpells": hb.SpellsFit}
FITS |= {"InstrumentedDuration": hb.RankFit, "IntervalPanel": hb.PanelFit}
POSTERIORS = {
    name: getattr(hb, kind.__name__.replace("Fit", "Posterior")) for name, kind in FITS.items()
}
FITS |= {"panel GMM": hb.GmmFit, "panel maximum score": hb.ScoreFit}
RESULTS = {name: one for name, one in EXPORTED.items() if hb.Result in getattr(one, "__mro__", ())}
RETURNED = hb.Table, hb.HypothesisTest, hb.GoodnessOfFit, hb.PredictiveCheck, hb.Loo
RETURNED += hb.HeapingEvidence, hb.Scan
EXPORTED = {n: one for n, one in EXPORTED.items() if n not in RESULTS and one not in RETURNED}


def members(kind: type) -> dict[str, Any]:
    """What heapbayes itself gives a class. A plain attribute maps to None."""
    if hasattr(kind, "rv_op"):  # the rest of a distribution is for PyMC to call
        return {"dist": kind.dist}
    found: dict[str, Any] = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("heapbayes"):
            found |= vars(base) | dict.fromkeys(inspect.get_annotations(base))
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def signature(thing: Any) -> str:
    """Without annotations, and empty for anything that is not called."""
    if not callable(thing) or (isinstance(thing, type) and issubclass(thing, Exception)):
        return ""
    own = [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in own]))


def signatures() -> Iterator[str]:
    """Every public name, one a line."""
    classes = {f"{name} fit": kind for name, kind in FITS.items()}
    classes |= {f"{name} posterior": kind for name, kind in POSTERIORS.items()}
    classes |= {kind.__name__: kind for kind in RETURNED}
    for name, thing in (EXPORTED | DATASETS).items():
        yield name + signature(thing)
        classes |= {name: thing} if isinstance(thing, type) else {}
    yield from (*RESULTS, *(kind.__name__ for kind in RETURNED))
    for owner, kind in classes.items():
        yield from (f"{owner}.{name}{signature(one)}" for name, one in members(kind).items())


def _text(thing: Any) -> str:
    text, _, arguments = (inspect.getdoc(thing) or "").partition("\nArgs:\n")
    listed = re.sub(r"^    (\w[\w, ]*):", r"- `\1`:", arguments, flags=re.MULTILINE)
    return f"{text}\n{listed.replace('        ', '  ')}".strip()


def _described(kind: type) -> tuple[dict[str, Any], list[str]]:
    own = members(kind)
    described = {
        n: m for n, m in own.items() if callable(m) or isinstance(m, property | cached_property)
    }
    return described, [name for name in own if name not in described]


def _entry(name: str, thing: Any) -> str:
    return f"- **`{name}{signature(thing)}`** " + _text(thing).replace("\n", "\n  ").replace(
        "\n  \n", "\n\n"
    )


def _own_section(name: str, thing: Any, with_members: bool = True) -> Iterator[str]:
    yield f"### {name}"
    if thing not in RETURNED and signature(thing):
        yield f"`{name}{signature(thing)}`"
    yield _text(thing)
    if isinstance(thing, type) and with_members:
        described, plain = _described(thing)
        if (
            plain := [f.name for f in dataclasses.fields(thing) if f.name in plain]
            if dataclasses.is_dataclass(thing)
            else plain
        ):
            yield f"Attributes: {', '.join(f'`{name}`' for name in plain)}."
        if described:
            yield "\n".join(_entry(*item) for item in described.items())


def _shared(owners: dict[tuple[str, str], type]) -> Iterator[str]:
    """Each member once, under the list of those that have it. Keys are a sort and a model."""
    having: dict[str, list[tuple[str, str]]] = {}
    for owner, kind in owners.items():
        for member in _described(kind)[0].items():
            having.setdefault(_entry(*member), []).append(owner)
    sections: dict[tuple[tuple[str, str], ...], list[str]] = {}
    for entry, own in having.items():
        sections.setdefault(tuple(own), []).append(entry)
    for own in sorted(sections, key=len, reverse=True):
        sorts: dict[str, list[str]] = {}
        for sort in dict.fromkeys(sort for sort, _ in own):
            names = [name for s, name in own if s == sort]
            everyone = len(names) == sum(s == sort for s, _ in owners)
            sorts.setdefault("every model" if everyone else ", ".join(names), []).append(sort)
        heading = "; ".join(f"{' and '.join(s)} of {names}" for names, s in sorts.items())
        yield f"### {heading.removeprefix(' of ')[0].upper()}{heading.removeprefix(' of ')[1:]}"
        yield "\n".join(sections[own])


def page() -> str:
    results = {("fits", name): kind for name, kind in FITS.items()}
    results |= {("posteriors", name): kind for name, kind in POSTERIORS.items()}
    others = {name: one for name, one in EXPORTED.items() if name not in MODELS}
    parts = [
        "# API reference",
        "Generated from the docstrings by `make docs`. These names, reached through "
        "`import heapbayes as hb`, are the public interface, with `heapbayes.parts` for "
        "[new parts](../CONTRIBUTING.md#adding-a-baseline-or-a-way-of-rounding). Other "
        "subpackages are not part of it.",
        "## Models",
        *(part for item in MODELS.items() for part in _own_section(*item, with_members=False)),
        "## What models do",
        *_shared({("", name): kind for name, kind in MODELS.items()}),
        "## Results",
        "Their classes serve annotations and `isinstance`; `fit`, `sample` and `load` make them.",
        "\n".join(f"- **`{name}`** {_text(one).splitlines()[0]}" for name, one in RESULTS.items()),
        *_shared(results),
        "## Functions, components and errors",
        *(part for item in others.items() for part in _own_section(*item)),
        "## Example data",
        *(part for item in DATASETS.items() for part in _own_section(*item)),
        "## What calls return",
        *(part for kind in RETURNED for part in _own_section(kind.__name__, kind)),
    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
