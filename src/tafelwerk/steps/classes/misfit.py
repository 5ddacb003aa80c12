"""Where a multiplicative model does not fit: along age or a linear term, or across two terms."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tafelwerk.methods.arrays import Floats, Integers
from tafelwerk.methods.fit import LEAST_EXPECTED, group_cells
from tafelwerk.methods.poisson import departure, raked
from tafelwerk.results import CheckSpec, Verdict
from tafelwerk.steps.classes.terms import Dimension

MODEL_CHECKS = (
    CheckSpec("no_interaction", "Each risk factor is the same at all ages and for all levels of the others."),
    CheckSpec("shapes_fit", "The model follows the deaths along age and along each linear term."),
)
#: For each check, shared among its tests.
_SIGNIFICANCE = 0.005
#: With enough deaths every model is rejected, so some group must also be off by this share, and clearly.
_MATERIAL, _CLEAR = 0.05, 2.0
_BANDS_ACROSS, _BANDS_ALONG = 4, 20


class _Test(NamedTuple):
    terms: Sequence[str]
    p_value: float
    #: The groups that are materially off, the clearest first.
    groups: list[dict[str, Any]]


def _is_curve(term: Dimension) -> bool:
    return term.name == "age" or term.origin is not None


def _grouped(term: Dimension, expected: Floats, bands: int) -> tuple[Integers, list[str]]:
    """Each cell's level, or its band of about equal expected deaths, and their names."""
    if not _is_curve(term):
        return term.codes, list(term.labels)
    band = group_cells(np.bincount(term.codes, expected), max(expected.sum() / (bands + 1), LEAST_EXPECTED))
    ends = [np.flatnonzero(band == each)[[0, -1]] for each in range(band.max() + 1)]
    return band[term.codes], [" to ".join(dict.fromkeys(term.labels[end] for end in pair)) for pair in ends]


def _test(terms: Sequence[Dimension], deaths: Floats, expected: Floats) -> _Test:
    codes, labels = zip(
        *(_grouped(t, expected, _BANDS_ACROSS if terms[1:] else _BANDS_ALONG) for t in terms), strict=True
    )
    shape = [len(each) for each in labels]
    group = np.ravel_multi_index(codes, shape)
    actual, fitted = (
        np.bincount(group, each, np.prod(shape)).reshape(shape).astype(float) for each in (deaths, expected)
    )
    if terms[1:]:
        # What is wrong with one term alone is no interaction.
        p_value, z = departure(actual, wanted := raked(actual, fitted), sum(shape) - 1)
    else:
        p_value, z = departure(actual, wanted := fitted, 1 + terms[0].basis.shape[1])
    off = (np.abs(actual - wanted) > _MATERIAL * wanted) & (np.abs(z) > _CLEAR)
    groups = [
        {
            "cells": ", ".join(f"{term.name} = {names[n]}" for term, names, n in zip(terms, labels, at, strict=True)),
            "deaths": actual[at],
            "expected": fitted[at],
        }
        for at in sorted(map(tuple, np.argwhere(off)), key=lambda at: -abs(z[at]))
    ]
    return _Test([term.name for term in terms], p_value, groups)


def _failed(tests: Sequence[_Test]) -> list[_Test]:
    failed = [test for test in tests if test.p_value < _SIGNIFICANCE / len(tests) and test.groups]
    return sorted(failed, key=lambda test: test.p_value)


def _cures(test: _Test, terms: Sequence[Dimension]) -> Iterator[str]:
    levelled = [term.name for term in terms if term.name in test.terms and not _is_curve(term)]
    for name in levelled:
        yield (
            f"move {name} from `factors` to `per`" if name != "sex" else "set by_sex = true in place of the factor sex"
        )
    if not levelled:
        yield f"narrow {' or '.join(test.terms)} with `where`"


def verdicts(terms: Sequence[Dimension], deaths: Floats, expected: Floats) -> dict[str, Verdict]:
    """The verdicts of MODEL_CHECKS for a model with these expected deaths."""
    pairs = [_test(pair, deaths, expected) for pair in itertools.combinations(terms, 2)]
    across = Verdict(True, f"No pair of terms interacts clearly and by over {_MATERIAL:.0%}; tested: {len(pairs)}.")
    if failed := _failed(pairs):
        across = Verdict(
            False,
            f"One factor for each level does not fit, since these interact: "
            f"{'; '.join(' and '.join(test.terms) for test in failed)}. "
            f"For the first, {', or '.join(_cures(failed[0], terms))}.",
            [group for test in failed for group in test.groups],
        )
    curves = [_test([term], deaths, expected) for term in terms if _is_curve(term)]
    along = Verdict(True, f"The deaths follow the model along {' and '.join(test.terms[0] for test in curves)}.")
    if failed := _failed(curves):
        cures = [
            'choose a freer `age_curve`, "smooth" or "each_age"' if name == "age" else f"move {name} to `factors`"
            for name in (test.terms[0] for test in failed)
        ]
        along = Verdict(
            False,
            f"The deaths depart from the model along {' and '.join(test.terms[0] for test in failed)}, which can bias "
            f"the factors. To follow them, {', and '.join(cures)}.",
            [group for test in failed for group in test.groups],
        )
    return {"no_interaction": across, "shapes_fit": along}
