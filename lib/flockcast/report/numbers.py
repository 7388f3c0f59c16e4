"""Numbers as people read them."""

_MOST_PERCENT = 3.0  # A larger rise is easier to read as a multiple.
_MOST_MULTIPLE = 100.0


def amount(value: float, sign: str = "") -> str:
    """Write about three digits, and more only for whole units."""
    return f"{value:{sign},.0f}" if 100 <= abs(value) < 1e15 else f"{round(value, 6) + 0:{sign}.3g}"


def relative(now: float, then: float) -> str:
    """Say a change as a percentage or a multiple. Say nothing where what it is set against is next to nothing."""
    if then <= 0 or abs(now) > _MOST_MULTIPLE * then:
        return ""
    return (
        f"{now / then - 1:+.0%}"
        if abs(now / then - 1) < _MOST_PERCENT
        else f"{now / then:.0f} times"
    )
