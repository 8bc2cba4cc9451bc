"""Why the service is not ready, if it is not."""


class Health:
    """The instance is ready while no part holds a reason against that."""

    def __init__(self) -> None:
        self._reasons: dict[str, str] = {}

    def hold(self, part: str, reason: str) -> bool:
        """Keep the service unready until `part` is cleared. True if the reason is new."""
        new = self._reasons.get(part) != reason
        self._reasons[part] = reason
        return new

    def clear(self, part: str) -> bool:
        """True if `part` was held."""
        return self._reasons.pop(part, None) is not None

    @property
    def reasons(self) -> list[str]:
        return [f"{part}: {reason}" for part, reason in sorted(self._reasons.items())]
