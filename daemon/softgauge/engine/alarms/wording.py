"""Times and amounts as an operator reads them."""

from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

from softgauge.models.schema import ModelTable

_ADVICE = "Check the process, and then the meters that this estimate rests on."


@dataclass(frozen=True)
class Clock:
    zone: str

    def at(self, time_ms: int) -> str:
        return datetime.fromtimestamp(time_ms / 1000, ZoneInfo(self.zone)).strftime("%H:%M on %Y-%m-%d")

    def date(self, time_ms: int) -> str:
        return datetime.fromtimestamp(time_ms / 1000, ZoneInfo(self.zone)).strftime("%Y-%m-%d")


@dataclass(frozen=True)
class Subject:
    """A watched value."""

    source: str
    name: str
    label: str
    unit: str | None
    on_fall: str
    on_rise: str

    def amount(self, value: float) -> str:
        digits = f"{value:.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"
        return f"{digits} {self.unit}" if self.unit else digits

    def change(self, before: float, now: float) -> str:
        verb = "fell" if now < before else "rose"
        share = f" {abs(now / before - 1):.0%}," if before * now > 0 and abs(now) < 10 * abs(before) else ""
        return f"{verb}{share} from {self.amount(before)} to {self.amount(now)}"

    def advice(self, change: float) -> str:
        return self.on_fall if change < 0 else self.on_rise


def subject_of(source: str, name: str, table: ModelTable) -> Subject:
    entry = table.watch.get(name) or table.usual.get(name)
    on_fall, on_rise = (entry.on_fall, entry.on_rise) if entry else (None, None)
    unit = "%" if name in table.usual else table.unit(name)
    return Subject(source, name, table.label(name), unit, on_fall or _ADVICE, on_rise or _ADVICE)
