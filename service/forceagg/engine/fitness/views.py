"""Which views (subsets X of the types, in Eq. 29) can decide a template's score.

Let U be the template's types. While counts are intervals, a view can be worst in two ways.
It is too empty, and then one of its single types is at least as empty. Or it is too full, and
then adding every type outside U keeps it so. That leaves the subsets Y of U. If Y falls into
two parts that no focal element spans, one part is at least as full as Y. So only the single
types, U itself, and connected unions of the cluster's type sets within U need a look.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from forceagg.engine.compiled import Ints, inner, kernel, locate, new_index, with_room

MAX_VIEWS = 256
"""For one template. One that asks for 8 types or fewer cannot reach it."""


class Slots(NamedTuple):
    """All templates' slots, end to end. Template t owns starts[t] up to starts[t + 1]."""

    starts: Ints
    types: Ints
    counts: Ints


class Views(NamedTuple):
    """For each template, the focal elements that share a type with it, and its views.

    A mask has one bit for each slot of the template. The first views are the slots, in order.
    The last is U.
    """

    shared_starts: Ints
    shared_focals: Ints
    shared_masks: Ints
    starts: Ints
    masks: Ints
    sizes: Ints
    """ST of Eq. 32."""


@kernel
def find_views(slots: Slots, type_bytes: NDArray[np.uint8]) -> tuple[Views, int, bool]:
    """The views, the terms that scoring one hypothesis adds up, and whether no view is left out.

    Row f of `type_bytes` is the type set of focal element f.
    """
    template_count, focal_count = len(slots.starts) - 1, len(type_bytes)
    shared_starts = np.zeros(template_count + 1, np.int64)
    starts = np.zeros(template_count + 1, np.int64)
    shared_focals, shared_masks = np.empty(64, np.int64), np.empty(64, np.int64)
    masks, sizes = np.empty(64, np.int64), np.empty(64, np.int64)
    unions = np.empty(MAX_VIEWS + 1, np.int64)
    shared, views, terms, complete = 0, 0, 0, True
    for template in range(template_count):
        first, slot_count = slots.starts[template], slots.starts[template + 1]
        slot_count -= first
        shared_focals = with_room(shared_focals, shared + focal_count)
        shared_masks = with_room(shared_masks, shared + focal_count)
        for focal in range(focal_count):
            mask = 0
            for slot in range(slot_count):
                kind = slots.types[first + slot]
                mask |= ((type_bytes[focal, kind >> 3] >> (kind & 7)) & 1) << slot
            if mask:
                shared_focals[shared], shared_masks[shared] = focal, mask
                shared += 1
        own_masks = shared_masks[shared_starts[template] : shared]
        found = _connected_unions(own_masks, slot_count, unions)
        complete &= found <= MAX_VIEWS
        masks, sizes = with_room(masks, views + found), with_room(sizes, views + found)
        for position in range(1, found + 1):
            masks[views], sizes[views] = unions[position % found], 0
            for slot in range(slot_count):
                sizes[views] += ((masks[views] >> slot) & 1) * slots.counts[first + slot]
            views += 1
        terms += (found + 1) * (len(own_masks) + 2)
        shared_starts[template + 1], starts[template + 1] = shared, views
    return Views(shared_starts, shared_focals, shared_masks, starts, masks, sizes), terms, complete


@inner
def _connected_unions(masks: Ints, slot_count: int, unions: Ints) -> int:
    """Fill `unions` with U, the slots, then their connected unions. Returns how many."""
    index = new_index(min(1 << slot_count, len(unions)))
    found = np.int64(0)
    for slot in range(-1, slot_count):
        mask = (1 << slot_count) - 1 if slot < 0 else 1 << slot
        found += locate(index, unions, found, mask) == found  # type: ignore[arg-type]
    position = 1
    while position < found:
        for mask in masks:
            if mask & unions[position] and found < len(unions):
                grown = mask | unions[position]
                found += locate(index, unions, found, grown) == found  # type: ignore[arg-type]
        position += 1
    return found  # type: ignore[return-value]
