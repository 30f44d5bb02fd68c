"""What is released stays: `public_surface.txt` may gain names and keywords, and lose none."""

import argparse
import inspect
from pathlib import Path

import spdereg
from spdereg.change.breaks import BreakTest
from spdereg.change.comparison import EqualityTest
from spdereg.change.kappa_regression import KappaResults
from spdereg.cli.parser import build_parser
from spdereg.inference.checks import Diagnostics
from spdereg.inference.estimates import Estimates, LackOfFit, Roughness, ZTest
from spdereg.inference.journal_table import JournalTable
from spdereg.simulation.study import Study
from spdereg.structural.prediction import FieldPrediction
from spdereg.structural.whittle import WhittleResults
from spdereg.volatility.regression import LinearResults
from spdereg.volatility.results import CurveResults
from spdereg.volatility.statistics import Realized

RETURNED = [BreakTest, Diagnostics, Estimates, LackOfFit, Realized, Roughness, Study, ZTest]
RETURNED += [JournalTable, CurveResults]
RETURNED += [EqualityTest, FieldPrediction]
SPECIAL_RESULTS = [KappaResults, LinearResults, WhittleResults]


def call(name, function):
    signature = inspect.signature(function)
    bare = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return name + text.replace(repr(spdereg.LogLinearRV), "LogLinearRV")


def members(cls, without=()):
    """The public names that our own classes give `cls`, each with its object."""
    ours = [c for c in cls.__mro__ if c.__module__.startswith("spdereg") and c not in without]
    names = {n for c in ours for n in [*vars(c), *getattr(c, "__dataclass_fields__", ())]}
    for name in sorted(name for name in names if not name.startswith("_")):
        yield (
            f"{cls.__name__.replace('Curve', '') if cls is CurveResults else cls.__name__}.{name}",
            getattr(cls, name, None),
        )


def public_objects():
    for name in sorted(set(spdereg.__all__) - {"limits"}):
        value = getattr(spdereg, name)
        yield name, value
        if inspect.isclass(value):
            yield from members(value, without=value.__mro__[1:] * issubclass(value, Exception))
    for name in spdereg.limits.__all__:
        yield f"limits.{name}", getattr(spdereg.limits, name)
    for cls in RETURNED:
        yield from members(cls)
    for cls in SPECIAL_RESULTS:
        yield from members(cls, without=CurveResults.__mro__)


def flags(parser, command):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                yield from flags(child, f"{command} {name}")
        elif action.option_strings:
            choices = f" {{{','.join(action.choices)}}}" if action.choices else ""
            yield f"{command} {' '.join(action.option_strings)}{choices}"


def surface():
    for name, value in public_objects():
        if inspect.isclass(value) and issubclass(value, Exception):
            yield f"{name}({', '.join(base.__name__ for base in value.__bases__)})"
        else:
            yield call(name, value) if callable(value) else name
    study = spdereg.monte_carlo(spdereg.SPDE(), len, n=2, positions=[0.5], replications=2)
    yield from (f"Study.{name}" for name in sorted(vars(study)) if not name.startswith("_"))
    yield from flags(build_parser(), "spdereg")


def test_the_public_surface_is_the_pinned_one():
    pinned = Path(__file__).with_name("public_surface.txt").read_text("utf-8").splitlines()
    assert list(surface()) == pinned


def test_the_manual_lists_every_public_name():
    page = (Path(__file__).resolve().parents[1] / "docs" / "api.md").read_text("utf-8")
    assert [name for name in spdereg.__all__ if f":: spdereg.{name}\n" not in page] == []


def test_every_public_name_says_what_it_returns_and_has_an_example():
    lacking = []
    classes = [(cls.__name__, cls) for cls in RETURNED + SPECIAL_RESULTS]
    for name, value in [*public_objects(), *classes]:
        text = inspect.getdoc(value) or ""
        is_field = not (callable(value) or isinstance(value, property))  # in its class's docstring
        if is_field or text.startswith("Not valid here"):
            continue
        needed = ["Examples", "Returns"] if inspect.isroutine(value) else ["Examples"]
        lacking += [(name, section) for section in needed if f"{section}\n---" not in text]
    assert lacking == []
