"""From a model table to its system of equations, for one choice of signals and fixed values."""

from collections.abc import Collection

from softgauge.dynamics.system import System, reading
from softgauge.equations.graph import Expr, constant, ordered, substitute, symbol, symbols, written_out
from softgauge.equations.parser import parse_expression
from softgauge.models.schema import ModelTable

__all__ = ["expand", "written_out"]


def _watched(table: ModelTable, predictions: Collection[Expr]) -> dict[str, str]:
    """Unless the model says otherwise, the wandering states that no instrument shows."""
    if table.watch:
        return {name: entry.value or name for name, entry in table.watch.items() if name not in table.parameters}
    return {name: name for name, state in table.states.items() if state.noise and symbol(name) not in predictions}


def expand(
    table: ModelTable, missing: Collection[str] = (), fixed: Collection[str] = (), unknown: Collection[str] = ()
) -> System:
    """`missing` are optional inputs with no signal; `fixed` are parameters and defines that become constants.

    Reports that need an `unknown` constant are dropped. Whatever no equation then uses is left out.
    """
    texts = dict(table.define)
    for name, optional in table.optional.items():
        if name in missing:
            texts |= optional.instead
    definitions = {name: parse_expression(text) for name, text in texts.items() if name not in fixed}
    defined = written_out(definitions)

    def resolve(expressions: Collection[str]) -> tuple[Expr, ...]:
        return tuple(substitute(map(parse_expression, expressions), defined))

    rates = resolve([state.rate for state in table.states.values()])
    predictions = resolve(table.outputs.values())
    driving = set(symbols(*rates, *predictions))
    free = [name for name in table.parameters if name in driving and name not in fixed]
    free.sort(key=lambda name: table.parameters[name].spread is not None)
    # A parameter that no rate or output uses cannot be learned from a moving window.
    idle = {name: constant(p.start) for name, p in table.parameters.items() if name not in free and name not in fixed}

    declared = {*table.inputs, *table.constants, *table.define, *table.parameters, *table.states}
    starts = {name: parse_expression(state.initial) for name, state in table.states.items()}
    starts |= {name: reading(name) for name in table.outputs if name not in declared}
    at_start = written_out(definitions | starts | idle)
    initial = tuple(at_start[symbol(name)] for name in table.states)

    wanted = table.publish if table.publish is not None else [*table.parameters, *table.states, *table.define]
    reportable = {name: value for name, value in zip(wanted, resolve(wanted), strict=True) if name not in idle}
    in_doubt = set(map(symbol, unknown))
    for node in ordered(reportable.values()):
        if not in_doubt.isdisjoint(node.args):
            in_doubt.add(node)
    reported = tuple(name for name, value in reportable.items() if value not in in_doubt)
    watched = _watched(table, predictions)
    at_rest = {symbol(name): value for name, value in idle.items()}
    reports = tuple(substitute(resolve([*reported, *watched.values()]), at_rest))
    extra_noises = tuple(substitute(resolve([state.extra_noise for state in table.states.values()]), at_rest))
    used = set(symbols(*rates, *predictions, *initial, *reports, *extra_noises))
    used |= {c.typical for name, c in table.constants.items() if name in used and c.typical}
    return System(
        parameters=tuple(free),
        constants=tuple(name for name in dict.fromkeys([*table.constants, *sorted(fixed)]) if name in used),
        inputs=tuple(name for name in table.inputs if name in used),
        states=tuple(table.states),
        rates=rates,
        initial=initial,
        spreads=tuple(state.spread for state in table.states.values()),
        limits=tuple((state.min, state.max) for state in table.states.values()),
        extra_noises=extra_noises,
        wandering=tuple(name for name, state in table.states.items() if state.noise),
        outputs=tuple(table.outputs),
        predictions=predictions,
        reported=reported,
        watched=tuple(watched),
        reports=reports,
    )
