"""The checks that a source or step has without the recipe asking for them."""

from tafelwerk.policies.checks.portfolio import WHOLE_PORTFOLIO
from tafelwerk.policies.checks.simulated import SIMULATED_APART
from tafelwerk.recipe.sources import PolicySource, Source
from tafelwerk.results import CheckSpec
from tafelwerk.tables import KINDS

READABLE = CheckSpec("readable", "Every file can be read, and its rows are valid.", blocking=True)
KEYS_UNIQUE = CheckSpec("keys_unique", "No key is blank or occurs twice.", blocking=True)
NO_GAPS = CheckSpec("no_gaps", "No age or year of birth is missing between the first and the last.", blocking=True)
VALID_VALUES = CheckSpec("valid_values", "Every value is finite, and q lies between 0 and 1.", blocking=True)


def kind_checks(kind: str) -> tuple[CheckSpec, ...]:
    return (KEYS_UNIQUE, NO_GAPS, VALID_VALUES) if KINDS[kind].gapless else (KEYS_UNIQUE, VALID_VALUES)


def source_checks(source: Source) -> tuple[CheckSpec, ...]:
    if source.inputs:
        return (WHOLE_PORTFOLIO,)
    if not isinstance(source.spec, PolicySource):
        return (READABLE,)
    from tafelwerk.policies.experience import CHECKS

    return (READABLE, *CHECKS, SIMULATED_APART)
