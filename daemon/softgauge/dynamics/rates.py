"""An initial value problem: what a fit simulates, and what a filter builds on."""

from dataclasses import dataclass

from softgauge.equations.graph import Expr


@dataclass(frozen=True)
class Rates:
    parameters: tuple[str, ...]
    constants: tuple[str, ...]
    inputs: tuple[str, ...]
    states: tuple[str, ...]
    rates: tuple[Expr, ...]
    initial: tuple[Expr, ...]
