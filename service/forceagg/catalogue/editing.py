"""Write fitted values into a catalogue's text, with its comments and layout kept."""

from collections.abc import Mapping
from typing import Any

import tomlkit
from tomlkit.items import InlineTable

from forceagg.contract.fields import fold
from forceagg.engine.templates import LevelModel


def with_fitted(
    text: str, fitted: Mapping[int, LevelModel], spacings: Mapping[int, float] | None = None
) -> str:
    """`fitted` and `spacings` are by the level's position in the file."""
    document = tomlkit.parse(text)
    levels = document[_spelt(document, "levels")]
    for position, population in fitted.items():
        level = levels[position]
        level[_spelt(level, "seen")] = population.seen
        level[_spelt(level, "strays")] = population.strays
        if spacings and position in spacings:
            level[_spelt(level, "spacing")] = float(f"{spacings[position]:.3g}")
        key = _spelt(level, "priors")
        inline = isinstance(level, InlineTable)
        priors = level.get(key, tomlkit.inline_table() if inline else tomlkit.table())
        for template in population.templates:
            priors[_spelt(priors, template.name)] = template.prior
        if key not in level:
            level[key] = priors if inline else _before_closing_comments(level, priors)
    return tomlkit.dumps(document).rstrip() + "\n"


def _before_closing_comments(level: Any, priors: Any) -> Any:
    """Comments at the end of a level's last table are about the next level, and must stay last."""
    tables = [item for _, item in level.value.body if isinstance(item, tomlkit.items.Table)]
    body = tables[-1].value.body if tables else level.value.body
    closing: list[Any] = []
    while body and body[-1][0] is None:
        closing.insert(0, body.pop()[1])
    for item in closing:
        priors.add(item)
    return priors


def _spelt(table: Any, name: str) -> str:
    return next((key for key in table if fold(key) == fold(name)), name)
