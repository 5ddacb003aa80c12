"""What the recipe alone tells of each table, so that a step that cannot work is refused before anything runs."""

import inspect
from collections.abc import Mapping
from dataclasses import replace

from tafelwerk.errors import TafelwerkError, nearest
from tafelwerk.recipe.sources import PolicySource, PortfolioSource, Source
from tafelwerk.recipe.study import Step, Use, bind, node_name
from tafelwerk.tables import KINDS
from tafelwerk.toolkit.declarations import LIKE_REFERENCE, SAME, Outline

Outlines = Mapping[str, Outline]

_BY_AGE_AND_MORE = ("select", "generation")
#: How a table of one kind becomes one of another.
_CONVERSIONS = {
    ("select", "period"): "`select_rates` gives its ultimate rates, or those of one entry age.",
    (
        "generation",
        "period",
    ): "`cohort_table` gives the rates of one year of birth, and `period_table` those of one year.",
    ("population", "period"): "`period_table` gives the rates of one year.",
    ("experience", "crude"): "`crude_rates` gives its rates.",
    ("experience", "period"): "`automatic_graduation` gives its rates.",
    ("crude", "period"): "`whittaker_henderson` or `automatic_graduation` makes a table of them.",
    ("crude", "experience"): "Name the experience that they come from.",
    ("stocks", "experience"): "`hardy_exposure` or `four_stock_exposure` gives their exposure.",
    ("period", "generation"): "`generation_table` adds a trend to it, and `shifted_table` an age shift.",
    ("period", "select"): "`select_table` adds selection factors to it.",
    ("period", "trend"): "`implied_trend` gives the trend between two tables.",
    ("population", "trend"): "`log_linear_trend` gives its trend.",
    ("trend", "period"): "`generation_table` and `apply_trend` make rates with a trend. `adjust_trend` puts a margin "
    "on the trend itself, `extend` cuts it short, and `one_sex_for_all` makes it unisex.",
    ("trend_by_year", "period"): "`generation_table` and `apply_trend` make rates with a trend. `adjust_trend` puts a "
    "margin on the trend itself.",
    ("trend_by_year", "trend"): 'Read a single year of it, with kind = "trend" and where.year on its source.',
    ("age_shift", "period"): "`shifted_table` makes a generation table of it and its base table.",
    ("margin", "period"): "`add_margins` puts it on a table.",
}


def refuse_unlike_bases(bases: Mapping[str, str]) -> None:
    if len(set(bases.values())) > 1:
        found = ", ".join(f"'{name}' by {basis}" for name, basis in bases.items())
        first, own = next(iter(bases.items()))
        other = next(basis for basis in bases.values() if basis != own)
        raise TafelwerkError(
            f"its inputs count ages differently: {found}. Half a year of age is about 5 % of q. If '{first}' comes "
            f'from policy records, set age_basis = "{other}" in their section [sources.NAME], and they are counted '
            "that way. On a source of tables the key converts nothing, so choose tables that have one basis. A step "
            "that only compares them can be taken out."
        )


def _lifted(step: Step, outlines: Outlines) -> bool:
    """A user's method from period table to period table acts along age on the kinds that it does not name."""
    if not step.declaration.own_file or step.declaration.output not in ("period", SAME):
        return False
    return any(
        "period" in use.kinds and outlines[use.name].kind in set(_BY_AGE_AND_MORE) - set(use.kinds)
        for uses in step.uses.values()
        for use in uses[:1]
    )


def _refuse_kind(step: Step, use: Use, outlines: Outlines) -> None:
    kind = outlines[use.name].kind
    if not use.kinds or kind in use.kinds:
        return
    if step.along_age and step.declaration.own_file and "period" in use.kinds and kind in _BY_AGE_AND_MORE:
        return
    conversions = [_CONVERSIONS[kind, wanted] for wanted in use.kinds if (kind, wanted) in _CONVERSIONS]
    fitting = [name for name, other in outlines.items() if other.kind in use.kinds]
    raise TafelwerkError(
        f"'{use.name}' is of kind {kind}, where {step.declaration.name} needs {' or '.join(use.kinds)}. "
        + " ".join([*conversions[:1], *[nearest(use.name, fitting)] * bool(fitting or not conversions)])
    )


def _kind_along_age(step: Step, outlines: Outlines) -> str:
    """A period table serves every policy year or year of birth, and a margin or weights serve any table."""
    uses = [use for each in step.uses.values() for use in each]
    kinds = {outlines[use.name].kind: use.name for use in uses if use.kinds == uses[0].kinds or "period" in use.kinds}
    if kinds.keys() & set(_BY_AGE_AND_MORE):
        kinds.pop("period", None)
    if "trend_by_year" in kinds:
        kinds.pop("trend", None)
    if len(kinds) > 1:
        (one, first), (other, second), *_ = kinds.items()
        cure = next(filter(None, (_CONVERSIONS.get((kind, "period")) for kind in (one, other))), "")
        raise TafelwerkError(f"'{first}' is of kind {one} and '{second}' of kind {other}, which do not combine. {cure}")
    # Whatever is done to crude rates along age gives a table.
    return "period" if "crude" in kinds else next(iter(kinds))


def _kind(step: Step, outlines: Outlines) -> str:
    if step.along_age:
        return _kind_along_age(step, outlines)
    if step.kind == LIKE_REFERENCE:
        variants = [
            bind(step.declaration, each, lambda n, _: outlines[node_name(n)]) for each in step.variants.values()
        ]
        kinds = {
            "generation" if v.get("shift") else v["reference"].kind if v["reference"] else "period" for v in variants
        }
        if len(kinds) > 1:
            raise TafelwerkError("the sexes have references of different kinds. Use a step for each.")
        return kinds.pop()
    first = outlines[step.inputs[0]].kind if step.inputs else ""
    return first if step.kind == SAME or first in step.declaration.keeps else step.kind


def _refuse_faults(step: Step, outlines: Outlines) -> None:
    for values in step.variants.values():
        arguments = bind(step.declaration, values, lambda name, kinds: outlines[node_name(name)])
        for fault, message in getattr(step.declaration.function, "faults", ()):
            if fault(*(arguments[name] for name in inspect.signature(fault).parameters)):
                raise TafelwerkError(message.format_map(arguments))


def _columns(step: Step, outlines: Outlines) -> frozenset[str] | None:
    known = [outlines[name].columns for name in step.inputs]
    return None if None in known else frozenset().union(*filter(None, known))


def needs_ultimate(step: Step, name: str, kinds: Mapping[str, str]) -> bool:
    """Whether a select reference table must serve this step as a period table, or beside one."""
    taken = [use.kinds for uses in step.uses.values() for use in uses if use.name == name]
    if any(each and "period" not in each for each in taken):
        return False
    beside = (step.along_age or step.declaration.role == "check") and {"period", "generation"} & set(kinds.values())
    return bool(beside) or any("select" not in each and (each or step.declaration.own_file) for each in taken)


def rekinded(step: Step, outlines: Outlines) -> Step:
    """A settled step, once a run has told which of its reference tables keep their select part."""
    for use in (use for uses in step.uses.values() for use in uses):
        _refuse_kind(step, use, outlines)
    return replace(step, kind=_kind(replace(step, kind=step.declaration.output), outlines))


def settled(step: Step, outlines: Outlines) -> Step:
    """The step with the kind of its table, once its inputs and parameters are seen to fit."""
    kinds = {name: outlines[name].kind for name in step.inputs}
    references = tuple(name for name in step.inputs if outlines[name].by_reference)
    step = replace(step, references=references, along_age=step.declaration.along_age)
    ultimate = {
        name: replace(outlines[name], kind="period") for name in references if needs_ultimate(step, name, kinds)
    }
    outlines = {**outlines, **ultimate}
    step = replace(step, along_age=step.declaration.along_age or _lifted(step, outlines))
    for use in (use for uses in step.uses.values() for use in uses):
        _refuse_kind(step, use, outlines)
    _refuse_faults(step, outlines)
    if (columns := _columns(step, outlines)) is not None and (absent := sorted(set(step.per or ()) - columns)):
        others = columns - {"sex", "age"}
        raise TafelwerkError(
            f"`per` names '{absent[0]}', but no source of this step is by that. Add the column to the source's `by` "
            f"(policy records) or `keys` (any other). {nearest(absent[0], others) if others else ''}".strip()
        )
    if step.declaration.role == "method" and not step.declaration.own_file:
        refuse_unlike_bases({name: basis for name in step.inputs if (basis := outlines[name].age_basis)})
    return replace(step, kind=_kind(step, outlines))


def outline_of(node: Source | Step, outlines: Outlines) -> Outline:
    own = frozenset(KINDS[node.kind].keys)
    if isinstance(node, Source):
        spec = node.spec_at(0)
        if isinstance(spec, PortfolioSource):
            by = outlines[spec.records].columns or own
            return Outline(node.name, node.kind, columns=by - {"year"} | ({"amount_band"} if "amount" in by else set()))
        if isinstance(spec, PolicySource):
            return Outline(node.name, node.kind, False, spec.age_basis, frozenset(spec.by))
        # A file may state its year, and hold these dimensions unasked. A reference table is known not to.
        undated = bool(spec.reference) and node.kind in ("period", "select") and spec.year is None
        unasked = {"year", "policy_year", "birth_year"} if node.kind in ("experience", "trend") else set()
        return Outline(node.name, node.kind, undated, spec.age_basis, own | unasked | set(spec.keys), node.by_reference)
    if node.declaration.own_file or not node.inputs:
        return Outline(node.name, node.kind)
    inputs, columns = [outlines[name] for name in node.inputs], _columns(node, outlines)
    lenders = inputs if "segments" in node.parameters else inputs[:1]
    undated = any(each.undated for each in lenders) and not {"year", "birth_year"} & node.parameters.keys()
    basis = None if inputs[0].kind == "stocks" else next(filter(None, (each.age_basis for each in inputs)), None)
    held = None if columns is None or not own else columns | own
    return Outline(node.name, node.kind, undated, basis, held, node.kind == "select" and bool(node.references))
