"""What came of breaking a rule, and the figures for many such cases."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from .paths import Rule

# How soon a broken rule is to be named, in seconds.
TARGET = 5.0
# How many faults a case's line lists. One broken rule can set off dozens.
_SHOWN = 3


@dataclass(frozen=True)
class Naming:
    """A `fault` event."""

    rule: Rule
    kind: str
    # Seconds after the rule was broken.
    after: float


@dataclass
class Case:
    rule: Rule
    manner: str
    # Why the case says nothing about flowproof, if the lab failed to stop the pings.
    void: str = ""
    # Seconds for which the rule was broken.
    lasted: float = 0.0
    namings: list[Naming] = field(default_factory=list)
    # Seconds from healing to the last `fault_cleared`, unless a fault stayed open.
    cleared: float | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def named_after(self) -> float | None:
        """When the rule was first named, if that was while it was broken."""
        return next((n.after for n in self.namings if n.rule == self.rule and 0 <= n.after <= self.lasted), None)

    @property
    def verdict(self) -> str:
        if self.void:
            return "void"
        if any(naming.rule != self.rule for naming in self.namings):
            return "wrong"
        if self.named_after is None:
            return "missed"
        if len(self.namings) > 1:
            return "repeated"
        if self.cleared is None:
            return "uncleared"
        return "caught" if self.named_after <= TARGET else "late"

    def __str__(self) -> str:
        parts = [f"{n.kind} at {n.after:.2f} s" + f" for {n.rule}" * (n.rule != self.rule) for n in self.namings]
        if len(parts) > _SHOWN:
            parts[_SHOWN:] = [f"{len(parts) - _SHOWN} more"]
        if self.namings:
            parts.append("never cleared" if self.cleared is None else f"cleared in {self.cleared:.2f} s")
        details = "; ".join(filter(None, [self.void, *parts, *self.notes]))
        return f"{self.verdict:9} {self.manner:15} {self.rule}{': ' * bool(details)}{details}"


def _share(part: int, whole: int) -> str:
    return f"{part} of {whole} ({part / max(whole, 1):.0%})"


def _spread(times: Sequence[float]) -> str:
    return f"median {statistics.median(times):.2f} s, longest {max(times):.2f} s" if times else "none"


def summary(cases: Sequence[Case]) -> Iterator[str]:
    """A void case counts as not caught, so that a failure of the lab cannot raise a share."""

    def caught(some: Sequence[Case]) -> str:
        return _share(sum(case.verdict == "caught" for case in some), len(some))

    failed: dict[Rule, list[str]] = {}
    for case in cases:
        if case.verdict != "caught":
            failed.setdefault(case.rule, []).append(f"{case.manner} {case.verdict}")
    rules = {case.rule for case in cases}
    yield f"rules caught in every manner: {_share(len(rules) - len(failed), len(rules))}"
    yield f"cases caught (named once, rightly, within {TARGET:g} s, and cleared): {caught(cases)}"
    for manner in dict.fromkeys(case.manner for case in cases):
        yield f"  {manner}: {caught([case for case in cases if case.manner == manner])}"
    yield f"time to name: {_spread([case.named_after for case in cases if case.named_after is not None])}"
    yield f"time to clear: {_spread([case.cleared for case in cases if case.cleared is not None])}"
    for rule, failures in failed.items():
        yield f"not caught: {rule}: {', '.join(failures)}"
