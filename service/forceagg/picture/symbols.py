"""Draw MIL-STD-2525D symbols. The library takes 170 MB, so it is loaded only when needed."""

import re
from functools import lru_cache

from forceagg.catalogue.symbols import LAND_UNIT, Icon, split_code

_FRAME = 'width="240" height="240" viewBox="-20 -20 240 240"'
"""The same for all, with the symbol's own middle in the middle."""


def is_drawable(code: str) -> bool:
    from milsymbol import Symbol

    return bool(Symbol(code).is_valid())


@lru_cache(maxsize=4096)
def svg_of(code: str) -> str:
    """An icon that the library lacks is left out, and the frame still drawn."""
    from milsymbol import Symbol

    affiliation, echelon, icon = split_code(code)
    plainer = (
        Icon(symbol_set, context=icon.context, status=icon.status).code(affiliation, echelon)
        for symbol_set in (icon.symbol_set, LAND_UNIT)
    )
    drawn = Symbol(next(filter(is_drawable, (code, *plainer)), code)).as_svg()
    return re.sub(r'width="[^"]*" height="[^"]*" viewBox="[^"]*"', _FRAME, drawn, count=1)
