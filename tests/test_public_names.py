"""The public interface is what was released, and all of it is documented."""

import doctest
import inspect
from functools import cached_property
from pathlib import Path

import pytest
from numpydoc.docscrape import NumpyDocString

import heapbayes as hb
from tests import public

RELEASED = Path(__file__).parent / "fixtures" / "public_names.txt"


def test_the_public_names_are_those_in_all():
    assert [name for name in dir(hb) if not name.startswith("_")] == sorted(hb.__all__)
    bound = {n for n, v in vars(hb).items() if not n.startswith("_") and type(v) is not type(hb)}
    assert bound | {"datasets", "Heaped", "FrailtyHazard"} == set(hb.__all__)


def test_names_and_signatures_are_pinned():
    """A line of the file may be added, or gain a keyword with a default. None may go."""
    assert list(public.signatures()) == RELEASED.read_text("utf-8").splitlines()


def test_the_reference_lists_every_name():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8").split()
    assert not {*hb.__all__, *hb.datasets.__all__} - {"datasets", *page}


def test_every_call_documents_its_parameters_and_what_it_returns():
    for name, call in public.calls().items():
        text, signature = NumpyDocString(inspect.getdoc(call)), inspect.signature(call)
        taken = [one for one in signature.parameters if one != "self"]
        if hasattr(call, "rv_op"):  # PyMC hands a distribution's arguments on to `dist`
            taken = ["name", *inspect.signature(call.dist).parameters]
        described = [n.strip(" *") for one in text["Parameters"] for n in one.name.split(",")]
        assert sorted(described) == sorted(taken), name
        assert all(one.desc for one in text["Parameters"]), name
        gives_nothing = isinstance(call, type) or signature.return_annotation is None
        assert gives_nothing or text["Returns"] or text["Raises"], name


def test_every_property_is_described():
    for kind in (*public.FITS.values(), *public.POSTERIORS.values(), hb.HeapedHazard):
        for name, one in public.members(kind).items():
            assert one.__doc__ or not isinstance(one, property | cached_property), name


EXAMPLES = {name: one for name, one in public.calls().items() if ">>>" in inspect.getdoc(one)}


def test_the_main_calls_have_examples():
    models = {name for name, one in public.EXPORTED.items() if hasattr(one, "to_pymc")}
    assert models | {"correct", "scan", "compare", "Heaped", "Model.sample"} <= EXAMPLES.keys()


@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(EXAMPLES[name])
    example = doctest.DocTestParser().get_doctest(text, {"hb": hb}, name, None, None)
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example).failed
