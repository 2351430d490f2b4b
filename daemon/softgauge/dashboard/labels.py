"""What operators call the models' values and signals."""

from collections import defaultdict
from collections.abc import Iterable

from softgauge.models.schema import ModelTable


def labels_of(table: ModelTable) -> dict[str, str]:
    """By name, for those that have one."""
    return {name: table.label(name) for name in (*table.watch, *table.labels) if table.label(name) != name}


def agreed_labels(tables: Iterable[ModelTable]) -> dict[str, str]:
    """A name that two models label differently is left out, as the wrong label would be worse than none."""
    found: dict[str, set[str]] = defaultdict(set)
    for table in {id(table): table for table in tables}.values():
        for name in (*table.labels, *table.usual, *table.parameters, *table.states, *table.define):
            found[name].add(table.label(name))
    return {name: min(labels) for name, labels in sorted(found.items()) if len(labels) == 1 and name not in labels}
