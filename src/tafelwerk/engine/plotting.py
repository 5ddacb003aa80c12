"""A derivation's plots, kept in the warehouse like its tables."""

from dataclasses import asdict

from tafelwerk.engine.derivation import Derivation
from tafelwerk.report.charts import plots
from tafelwerk.report.charts.drawing import Plot
from tafelwerk.versions import digest


def plots_of(derivation: Derivation, name: str) -> list[Plot]:
    """The plots of a source, a step or the release. They are drawn anew only when what they show has changed."""
    study, warehouse = derivation.study, derivation.warehouse
    outcomes = {each: derivation.outcome(each) for each in plots.shown(study, name)}
    shown = [(each, derivation.fingerprint(each), study.nodes[each].publish) for each in outcomes]
    note = (study.name, f"{name}.plots", digest(shown))
    if warehouse and (known := warehouse.note(*note)) is not None:
        return [Plot(**each) for each in known]
    drawn = plots.plots(study, name, outcomes)
    if warehouse:
        warehouse.take_note(*note, [asdict(each) for each in drawn])
    return drawn
