"""Figures as people read them. `web/static/dom.js` rounds a probability the same way."""

from math import floor

from forceagg.contract.output import Position, Strength


def chance(probability: float | None) -> str:
    """Two decimals. Rounding must not make anything look certain, or impossible."""
    if probability is None:
        return ""
    hundredths = min(99, floor(100 * probability + 0.5))
    return f"0.{hundredths:02}" if hundredths else "<0.01"


def strength_of(strength: Strength | None) -> str:
    if strength is None:
        return ""
    return str(strength.seen) + ("" if strength.expected is None else f" of {strength.expected}")


def mgrs_of(position: Position | None) -> str | None:
    """To the metre, such as `33V VE 41552 73679`."""
    if position is None:
        return None
    from mgrs import MGRS

    text = MGRS().toMGRS(position.lat, position.lon)
    return f"{text[:-12]} {text[-12:-10]} {text[-10:-5]} {text[-5:]}"
