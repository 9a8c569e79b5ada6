"""Spreads priorities apart, so that a hidden rule fits above any rule and below those of the next priority.

Low priorities, which controllers use, are doubled. High ones, which catch rules use, are kept.
"""

_KEPT_FROM = 0xC000


def spread(priority: int) -> int:
    """The priority in the bridge."""
    if priority >= _KEPT_FROM:
        return priority
    assert 2 * priority < _KEPT_FROM, f"there is no room for priority {priority}"
    return 2 * priority


def unspread(priority: int) -> int:
    """The priority that the controller gave."""
    return priority if priority >= _KEPT_FROM else priority // 2


def is_hidden(priority: int) -> bool:
    """Whether a priority in the bridge is one that only a hidden rule can have."""
    return priority < _KEPT_FROM and priority % 2 == 1
