"""What the keys of a message decide, worked out once for all the messages that have those keys."""

from forceagg.catalogue.model import Catalogue
from forceagg.formats.envelopes import debezium
from forceagg.formats.readers.report_ids import ContentIds
from forceagg.formats.readers.unused_fields import suspects_among
from forceagg.formats.values.field_map import ABSENT, FieldMap


class Plan:
    """How to read a message that is in our names."""

    __slots__ = ("content_ids", "has_levels", "is_table_change", "keys", "suspects", "type_columns")

    def __init__(self, keys: FieldMap, catalogue: Catalogue) -> None:
        self.keys = keys
        self.content_ids = ContentIds(keys)
        self.suspects = suspects_among(keys)
        self.type_columns = tuple([key for key in keys.others if catalogue.find(key)])
        """The keys that are named after a type, and so hold its score."""
        self.has_levels = keys.level is not ABSENT or keys.object_level is not ABSENT
        self.is_table_change = debezium.MARK in keys.others
