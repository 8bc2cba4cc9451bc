"""Make a record of one message out of a record of several, as if it had come by itself."""

from forceagg.contract.inputs import SPLIT_HEADER
from forceagg.contract.records import InRecord, SplitMessage
from forceagg.formats.values.json_text import dump_json


def with_value(record: InRecord) -> InRecord:
    if not isinstance(record.row, SplitMessage):
        return record
    headers = [*record.headers, (SPLIT_HEADER, b"")]
    return record._replace(value=dump_json(record.row.fields), headers=headers, row=None)
