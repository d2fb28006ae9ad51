"""The public interface, listed from the package itself."""

import inspect

import heapbayes as hb

EXPORTED = {name: getattr(hb, name) for name in hb.__all__ if name != "datasets"}
DATASETS = {f"datasets.{name}": getattr(hb.datasets, name) for name in hb.datasets.__all__}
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


def members(kind):
    """What heapbayes itself gives a class. A plain attribute maps to None."""
    if hasattr(kind, "rv_op"):  # the rest of a distribution is for PyMC to call
        return {"dist": kind.dist}
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("heapbayes"):
            found |= vars(base) | dict.fromkeys(inspect.get_annotations(base))
    return {name: found[name] for name in sorted(found) if not name.startswith("_")}


def signature(thing):
    """Without annotations, and empty for anything that is not called."""
    if not callable(thing) or (isinstance(thing, type) and issubclass(thing, Exception)):
        return ""
    own = [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in own]))


def signatures():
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


def calls():
    """Every function, constructor and method that users call, once each."""
    things = [one for one in (EXPORTED | DATASETS).values() if signature(one)]
    classes = [one for one in things if isinstance(one, type)]
    for kind in (*classes, *FITS.values(), *POSTERIORS.values(), *RETURNED):
        things += [getattr(kind, name) for name, one in members(kind).items() if callable(one)]
    return {one.__qualname__: one for one in things}
