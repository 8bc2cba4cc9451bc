"""All that is held on one cluster."""

from cramjam import snappy

from forceagg.contract.events import Version
from forceagg.fusion.clusters.encoder import Draft
from forceagg.fusion.clusters.members import Member
from forceagg.fusion.events import Identity, TimedPosition
from forceagg.fusion.serde.changelog import Published
from forceagg.picture.sphere import mean_position


class KeptDraft:
    """Compressed, because it is the largest thing that a cluster holds."""

    __slots__ = ("_packed",)

    def __init__(self, draft: Draft) -> None:
        self._packed = draft._replace(body=bytes(snappy.compress_raw(draft.body)))

    def opened(self) -> Draft:
        return self._packed._replace(body=bytes(snappy.decompress_raw(self._packed.body)))


class Cluster:
    __slots__ = (
        "centre",
        "draft",
        "identity",
        "left_at",
        "places",
        "published",
        "rosters",
        "seats",
    )

    def __init__(self, identity: Identity) -> None:
        self.identity = identity
        self.seats: dict[str, Member] = {}
        """By `seat_name`, as is `places`."""
        self.places: dict[str, TimedPosition] = {}
        self.centre: TimedPosition | None = None
        """As last told to the unit that this cluster is."""
        self.rosters: dict[str, Version] = {}
        """The latest roster for each object level."""
        self.draft: KeptDraft | None = None
        """The scored part of its record, while that holds. With it a move needs no scoring."""
        self.published: Published | None = None
        self.left_at: int | None = None
        """The time of the latest departure, which dates a `dissolved` record."""

    def find_centre(self) -> TimedPosition | None:
        places = self.places.values()
        position = mean_position([place.position for place in places])
        times = [place.time for place in places if place.time is not None]
        return position and TimedPosition(position, max(times, default=None))

    def evidence_time(self) -> int | None:
        times = [seat.time for seat in self.seats.values() if seat.time is not None]
        return max(times, default=None)


def seat_name(object_level: str, object_id: str) -> str:
    return f"{object_level}/{object_id}"
