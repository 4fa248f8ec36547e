"""Everything public, found by inspection, so that no list of it can go stale."""

import ast
import functools
import inspect
import itertools
import sys
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from numpydoc.docscrape import NumpyDocString

import wpgsd_lab

PACKAGE = wpgsd_lab.__name__
PROPERTIES = (property, functools.cached_property)
# Classes that an attribute returns, but that users never handle. The reference leaves out these,
# and any class that can be reached only through them.
INTERNAL = (
    "Comparison",
    "Contrast",
    "Forecast",
    "Group",
    "Observations",
    "Plan",
    "Populations",
    "Trial",
    "TrialState",
)
# The sections of the reference, in the order of a reader's work, by the module of each name.
AREAS = {
    "design": "Designs",
    "exact": "Graphs and correlations",
    "planning": "Power and sample size",
    "simulation": "Power and sample size",
    "inference": "Bounds and analyses",
    "files": "Files",
    "reports": "Reports, tables and plots",
    "exploration": "Grid studies and optimisation",
    "procedures": "Procedures",
    "verification": "Verification",
    "strategies": "Strategies for property tests",
    "errors": "Errors and warnings",
}


class Entry(NamedTuple):
    """One page of the reference."""

    path: str  # by which it is imported
    value: object
    module: str  # in which it is defined
    exported: bool  # or else a class that is only returned

    @property
    def name(self) -> str:
        return self.path.removeprefix(f"{PACKAGE}." if self.exported else f"{self.module}.")

    @property
    def docstring(self) -> str:
        """The entry's docstring. For a constant, this is the string below its assignment."""
        if "__doc__" in getattr(self.value, "__dict__", ()) or inspect.isroutine(self.value):
            return inspect.cleandoc(self.value.__doc__ or "")
        body = ast.parse(inspect.getsource(sys.modules[self.module])).body
        for statement, following in itertools.pairwise(body):
            if ast.unparse(statement).startswith((f"{self.name} =", f"{self.name}:")):
                return ast.get_docstring(ast.Module([following], [])) or ""
        return ""


def _is_ours(value: object) -> bool:
    return inspect.isclass(value) and value.__module__.startswith(f"{PACKAGE}.")


def members(cls: type) -> dict[str, object]:
    """Return the public methods and properties that our own classes give `cls`."""
    found = {}
    for base in filter(_is_ours, reversed(cls.__mro__)):
        for name, member in vars(base).items():
            function = getattr(member, "__func__", member)  # of a class or static method
            if not name.startswith("_") and (
                inspect.isfunction(function) or isinstance(function, PROPERTIES)
            ):
                found[name] = function
    fields = getattr(cls, "__dataclass_fields__", ())  # a default may be a function
    return {name: member for name, member in found.items() if name not in fields}


def _classes_in(annotation: object, module: str) -> Iterator[type]:
    if isinstance(annotation, typing.ForwardRef):
        annotation = annotation.__forward_arg__
    if isinstance(annotation, str):  # its other names may be imported for type checkers only
        names = [node.id for node in ast.walk(ast.parse(annotation)) if isinstance(node, ast.Name)]
        yield from filter(_is_ours, (getattr(sys.modules[module], name, None) for name in names))
    elif _is_ours(annotation):
        yield annotation
    elif typing.get_origin(annotation) is not typing.Literal:
        for argument in typing.get_args(annotation):
            yield from _classes_in(argument, module)


def _returned(value: object) -> Iterator[type]:
    """Yield our classes that a function returns, or a class's members and listed attributes."""
    if inspect.isclass(value):
        for member in members(value).values():
            yield from _returned(member)
        listed = NumpyDocString(inspect.getdoc(value) or "")["Attributes"]
        names = {name.strip() for attribute in listed for name in attribute.name.split(",")}
        for name, annotation in inspect.get_annotations(value).items():
            if name in names:
                yield from _classes_in(annotation, value.__module__)
    elif isinstance(value, PROPERTIES):
        yield from _returned(value.fget if isinstance(value, property) else value.func)
    elif inspect.isfunction(value):
        yield from _classes_in(inspect.get_annotations(value).get("return"), value.__module__)


def _exported() -> Iterator[Entry]:
    stub = ast.parse(Path(wpgsd_lab.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    origins = {
        alias.name: f"{PACKAGE}.{node.module or alias.name}"
        for node in stub.body
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    for name in wpgsd_lab.__all__:
        value = getattr(wpgsd_lab, name)
        yield Entry(f"{PACKAGE}.{name}", value, origins[name], True)
        if inspect.ismodule(value):
            for inner in value.__all__:
                yield Entry(f"{PACKAGE}.{name}.{inner}", getattr(value, inner), origins[name], True)


@functools.cache
def entries() -> list[Entry]:
    """Return every exported name, and then every class that can be reached from one."""
    found = list(_exported())
    for entry in found:  # which grows as classes are found
        for cls in _returned(entry.value):
            if cls.__name__ not in INTERNAL and not any(cls is known.value for known in found):
                found.append(Entry(f"{cls.__module__}.{cls.__name__}", cls, cls.__module__, False))
    return found


def area(entry: Entry) -> str:
    """Return the title of the section of the reference that lists the entry."""
    return AREAS[entry.module.split(".")[1]]
