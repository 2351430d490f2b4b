"""An `[estimator.*]` table joined to its model: which tag drives what, in which units, with which values fixed."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from softgauge.base.arrays import Floats, Ints
from softgauge.base.durations import DAY, HOUR
from softgauge.base.errors import InputError, suggest
from softgauge.base.settings import dotted
from softgauge.base.units import conversion
from softgauge.dynamics.system import System
from softgauge.engine.tracking.chosen_fit import ChosenFit
from softgauge.engine.tracking.constants import default_constant, given_constant, refuse
from softgauge.engine.tracking.design import Design, Variant
from softgauge.engine.tracking.state import Signals, Traits
from softgauge.models.expand import expand
from softgauge.models.library import built_in, built_in_names
from softgauge.models.schema import ModelTable
from softgauge.plant import Estimator, Plant

SETPOINT = "setpoint"
MOST_STATES = 25
_OWN_KEYS = {"signals", "constants", "limits", "probe"}  # in which like estimators may differ
_WANDER_RANGE = 1e4  # how far from its first guess a learned wander may go
_LONGEST_WANDER_UNIT = 2 * HOUR


@dataclass(frozen=True, slots=True)
class Binding:
    design: Design
    system: System
    tags: Ints  # of the inputs, then of the outputs
    inputs: Signals
    outputs: Signals
    constants: Floats  # NaN until one is taken from its input's typical size
    notes: list[str]

    @property
    def table(self) -> ModelTable:
        return self.design.table

    @property
    def traits(self) -> Traits:
        return self.design.traits


class Binder:
    """Estimators that use one model in one way share a design."""

    def __init__(self, plant: Plant, index: Mapping[str, int]) -> None:
        self._plant, self._index = plant, index
        self._shared: dict[tuple[str, Variant], tuple[Design, System, list[str]]] = {}

    def bind(self, name: str) -> Binding:
        estimator = self._plant.estimator[name]
        table = self._table(name, estimator)
        missing = _missing_inputs(name, estimator, table)
        given = {key: given_constant(name, key, value, table) for key, value in estimator.constants.items()}
        fixed = frozenset(given) - set(table.constants)
        given = self._factors(estimator, table) | given
        idle = {key for key, c in table.constants.items() if c.baseline_of in fixed}
        unknown = {key for key, c in table.constants.items() if c.value is None and not (c.typical or c.baseline_of)}
        variant = Variant(missing, fixed, frozenset((unknown | idle) - set(given)))
        manner = estimator.model_dump_json(exclude=_OWN_KEYS, exclude_unset=True, warnings=False)
        if (manner, variant) not in self._shared:
            self._shared[manner, variant] = self._design(name, estimator, table, variant)
        design, system, notes = self._shared[manner, variant]
        constants = [given[key] if key in given else default_constant(name, key, table) for key in system.constants]
        for key in estimator.limits:
            if key not in system.reported:
                refuse(name, ("limits", key), f"the estimator publishes no such value. {suggest(key, system.reported)}")
        tags = np.array([self._index[estimator.signals[role]] for role in (*system.inputs, *system.outputs)], np.int64)
        inputs, outputs = (self._signals(estimator, table, roles) for roles in (system.inputs, system.outputs))
        return Binding(design, system, tags, inputs, outputs, np.array(constants, float), notes)

    def _design(
        self, name: str, estimator: Estimator, table: ModelTable, variant: Variant
    ) -> tuple[Design, System, list[str]]:
        system, missing = expand(table, *variant), variant.missing
        notes = [
            o.note
            for key, o in table.optional.items()
            if key in missing and o.note and not _moot(key, missing, table, system)
        ]
        traits, chosen = self._traits(estimator, table, system), self._chosen(name, estimator, system)
        return Design(table, variant, traits, chosen), system, notes

    def _chosen(self, name: str, estimator: Estimator, system: System) -> ChosenFit | None:
        for key in estimator.responses:
            if key not in system.outputs:
                refuse(name, ("responses", key), f"the model has no such output. {suggest(key, system.outputs)}")
        return ChosenFit(estimator, system.outputs, self._plant.plant.step) if estimator.chooses_its_fit else None

    def _factors(self, estimator: Estimator, table: ModelTable) -> dict[str, float]:
        factors = {}
        for key, constant in table.constants.items():
            unit = self._plant.tag(estimator.signals.get(constant.converts or "", "")).unit
            if unit:
                with contextlib.suppress(InputError):  # then what needs the factor is not published
                    factors[key] = conversion(unit, table.units[key])[0]
        return factors

    def _table(self, name: str, estimator: Estimator) -> ModelTable:
        own = self._plant.model
        if estimator.model not in own and estimator.model not in built_in_names():
            cure = suggest(estimator.model, [*own, *built_in_names()])
            refuse(name, ("model",), f"{estimator.model!r} is neither built in nor a [model.NAME] here. {cure}")
        table = own.get(estimator.model) or built_in(estimator.model)
        if table.space:
            refuse(name, ("model",), "a model along z cannot run live. Use `softgauge fit`, or write tanks in series.")
        if len(table.states) > MOST_STATES:
            refuse(name, ("model",), f"a live model has at most {MOST_STATES} states. Lump some, or split the model.")
        if estimator.method == "simulation":
            still = {
                key: state.model_copy(update={"noise": 0.0, "extra_noise": "0"}) for key, state in table.states.items()
            }
            return table.model_copy(update={"states": still})
        return table

    def _traits(self, estimator: Estimator, table: ModelTable, system: System) -> Traits:
        step = self._plant.plant.step
        parameters = [table.parameters[name] for name in system.parameters]
        lowest = np.array([-np.inf if p.min is None else p.min for p in parameters], float)
        highest = np.array([np.inf if p.max is None else p.max for p in parameters], float)
        widths = np.where(np.isfinite(highest - lowest), (highest - lowest) / 10, 1.0)
        wandering = [table.states[name] for name in system.wandering]
        sizes = [
            state.spread or max(abs(system.initial[system.states.index(name)].value), 1.0)
            for name, state in zip(system.wandering, wandering, strict=True)
        ]
        root_window = math.sqrt(estimator.window / table.time_unit_ms)
        wander = [
            min(max(size / root_window, s.least_noise or 0), s.most_noise or math.inf)
            if isinstance(s.noise, str)
            else s.noise
            for s, size in zip(wandering, sizes, strict=True)
        ]
        dithered = 1 + len(parameters) + len(wandering) + len(system.outputs)
        return Traits(
            inputs=len(system.inputs),
            outputs=len(system.outputs),
            start=np.array([p.start for p in parameters], float),
            lowest=lowest,
            highest=highest,
            spread=np.array([p.spread or abs(p.start) or w for p, w in zip(parameters, widths, strict=True)], float),
            wander=np.array(wander, float),
            most_wander=np.array(
                [s.most_noise or guess * _WANDER_RANGE for s, guess in zip(wandering, wander, strict=True)], float
            ),
            least_wander=np.array(
                [
                    s.least_noise or guess / _WANDER_RANGE if s.noise == "learn" else math.nan
                    for s, guess in zip(wandering, wander, strict=True)
                ],
                float,
            ),
            tracked=sum(p.spread is None for p in parameters),
            points=estimator.window // step + 1,
            shift=estimator.every // step,
            step=step / table.time_unit_ms,
            wander_unit=min(estimator.window, _LONGEST_WANDER_UNIT) / step,
            first_dithered=dithered,
            controlled=system.inputs.index(table.controlled) if table.controlled in system.inputs else -1,
            model_error=math.hypot(
                table.model_error,
                *(o.model_error for role, o in table.optional.items() if role not in estimator.signals),
            ),
            points_a_day=DAY / step,
            grid_step=step,
            simulates=estimator.method == "simulation",
        )

    def _signals(self, estimator: Estimator, table: ModelTable, roles: Sequence[str]) -> Signals:
        names = [estimator.signals[role] for role in roles]
        columns = np.zeros((4, len(roles)))
        for i, (role, name) in enumerate(zip(roles, names, strict=True)):
            tag, wanted = self._plant.tag(name), table.units.get(role)
            try:
                columns[:2, i] = conversion(tag.unit, wanted) if tag.unit and wanted else (1.0, 0.0)
            except InputError as error:
                key = ("tags", name.rpartition(".")[2], "unit")
                raise InputError(f"{dotted(key)}: as the signal {role}, {error}") from None
            columns[2:, i] = (tag.sigma.absolute, tag.sigma.relative) if tag.sigma else (math.nan, math.nan)
        return Signals(*columns)


def _moot(role: str, missing: frozenset[str], table: ModelTable, system: System) -> bool:
    """An optional input is not worth a note if the model would not have used it anyway."""
    return len(missing) > 1 and role not in expand(table, missing - {role}).inputs


def _missing_inputs(name: str, estimator: Estimator, table: ModelTable) -> frozenset[str]:
    roles = [*table.inputs, *table.outputs]
    for role in estimator.signals:
        if role not in roles and role != SETPOINT:
            refuse(name, ("signals", role), f"the model has no such signal. {suggest(role, [*roles, SETPOINT])}")
    for role in roles:
        if role not in estimator.signals and role not in table.optional:
            refuse(name, ("signals",), f'the model needs the signal {role}. Add {role} = "ITS_TAG".')
    for output in table.outputs:
        for role, tag in estimator.signals.items():
            if role != output and tag == estimator.signals[output]:
                refuse(name, ("signals", role), f"{tag} is already the signal {output}. Give each its own tag.")
    return frozenset(role for role in table.optional if role not in estimator.signals)
