"""Refusing a search that would take too long."""

from pepjax.errors import InputError


def require_time(work: str, seconds: float, max_hours: float, advice: str) -> None:
    """Refuse `work` if it is expected to take longer than allowed."""
    if seconds > 3600 * max_hours:
        raise InputError(f"{work} would take about {_duration(seconds)} on two cores. {advice}")


def many(count: int) -> str:
    """A count for a message, however large."""
    if count.bit_length() >= 10_000:
        return f"about 2^{count.bit_length() - 1}"
    digits = str(count)
    return f"{count:,}" if len(digits) < 14 else f"{digits[0]}.{digits[1]}e{len(digits) - 1}"


def _duration(seconds: float) -> str:
    for unit, length in ("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} seconds"
