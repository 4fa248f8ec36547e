"""Every public name has the sections of a NumPy-style docstring that apply to it."""

import doctest
import inspect

import numpy as np
import pytest
import sympy
from numpydoc.docscrape import NumpyDocString

import wpgsd_lab as wl
from docs.site.public import PROPERTIES, entries, members


def names_in(section):
    return {name.strip(" *\\") for entry in section for name in entry.name.split(",")}


def arguments(function):
    names = inspect.signature(function).parameters
    return {name for name in names if name not in ("self", "cls") and not name.startswith("_")}


def faults_of_function(function, text):
    doc = NumpyDocString(text)
    listed, taken = names_in(doc["Parameters"] + doc["Other Parameters"]), arguments(function)
    if taken - listed:
        yield f"Parameters lacks {sorted(taken - listed)}"
    if listed - taken:
        yield f"Parameters has {sorted(listed - taken)}, which the signature lacks"
    returns = inspect.signature(function).return_annotation not in (None, "None")
    if returns and not (doc["Returns"] or doc["Yields"]):
        yield "no Returns"


def faults_of_class(cls, text, exported):
    doc = NumpyDocString(text)
    parameters, attributes = names_in(doc["Parameters"]), names_in(doc["Attributes"])
    if exported and not issubclass(cls, Exception):
        if missing := arguments(cls) - parameters - attributes:
            yield f"Parameters lacks {sorted(missing)}"
        if extra := parameters - arguments(cls):
            yield f"Parameters has {sorted(extra)}, which the signature lacks"
    for name, member in members(cls).items():
        own = inspect.getdoc(getattr(cls, name)) or ""
        if not own and name not in attributes:
            yield f".{name}: no docstring"
        elif not isinstance(member, PROPERTIES):
            yield from (f".{name}: {fault}" for fault in faults_of_function(member, own))


def faults(entry):
    text, value = entry.docstring, entry.value
    if not text:
        yield "no docstring"
    if inspect.isclass(value):
        yield from faults_of_class(value, text, entry.exported)
    elif inspect.isroutine(value):
        yield from faults_of_function(value, text)
    is_error = inspect.isclass(value) and issubclass(value, Exception)
    if entry.exported and not is_error and not NumpyDocString(text)["Examples"]:
        yield "no Examples"


@pytest.mark.parametrize("entry", entries(), ids=lambda entry: entry.name)
def test_the_sections_that_apply(entry):
    assert list(faults(entry)) == []


def test_the_examples_of_constants_run():
    """`doctest.testmod` passes over an object that is no function or class."""
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for entry in entries():
        if not any(is_a(entry.value) for is_a in (inspect.isroutine, inspect.isclass)):
            names = {"wl": wl, "np": np, "sympy": sympy}
            runner.run(
                doctest.DocTestParser().get_doctest(entry.docstring, names, entry.name, "", 0)
            )
    assert runner.tries > 0
    assert runner.failures == 0


def test_the_reference_reaches_exports_and_what_they_return():
    assert {*wl.__all__, "strategies.designs", "Proof"} <= {entry.name for entry in entries()}


def test_the_reference_has_results_and_no_internal_classes():
    returned = {entry.name for entry in entries() if not entry.exported}
    assert {"CCS", "Explanation", "IntersectionWeights", "Report"} <= returned
    assert not returned & {"Forecast", "PlannedInformation", "Trial", "TrialState"}


def test_a_docstring_that_has_gone_stale_is_caught():
    def power(design, drift) -> float:
        """Compute it.

        Parameters
        ----------
        design, effect
            What they say.
        """

    assert list(faults_of_function(power, inspect.getdoc(power))) == [
        "Parameters lacks ['drift']",
        "Parameters has ['effect'], which the signature lacks",
        "no Returns",
    ]
