"""Find the ACLs and limits that would stop the service. Nothing is written, joined or fenced."""

from contextlib import suppress
from typing import NamedTuple

from forceagg.contract.errors import SetupError
from forceagg.kafka.client.admin import NOT_AUTHORISED, Admin
from forceagg.kafka.client.connection import Connection
from forceagg.kafka.client.errors import KAFKA_ERRORS, deadline
from forceagg.kafka.settings import Topics
from forceagg.kafka.topics.metadata import TopicLayout

NEEDED_MESSAGE_BYTES = (512 << 10) + 8192
"""The largest classification, with its key and the batch's header."""
_DIAGNOSIS_SECONDS = 2
_ON_OUTPUTS = ("Write", "DescribeConfigs")
_NEEDED = {
    "classifications": _ON_OUTPUTS,
    "dead_letters": _ON_OUTPUTS,
    "objects": _ON_OUTPUTS,
    "state": ("Read", *_ON_OUTPUTS),
    "internal": ("Read", *_ON_OUTPUTS),
}
_ADVISED = {
    "internal": ("Delete", "it cannot be trimmed, and grows"),
    "classifications": ("Read", "state that is lost or moved cannot be taken up"),
    "objects": ("Read", "state that is lost or moved cannot be taken up"),
}


class Findings(NamedTuple):
    problems: list[str]
    """Each would stop the service."""
    warnings: list[str]


async def missing_acls(admin: Admin, topics: Topics, app_id: str) -> Findings:
    missing, warnings = [], []
    roles = {name: role for role, name in topics.by_role.items()}
    for name, access in (await admin.access(topics)).items():
        role = roles.get(name, "input")
        lacking = [one for one in _NEEDED.get(role, ("Read",)) if one not in access.operations]
        if not access.exists and not await admin.may_create(name):
            lacking.append("Create")
        missing += [f"{operation} on Topic {name}" for operation in lacking]
        if (advice := _ADVISED.get(role)) and advice[0] not in access.operations:
            warnings.append(f"without {advice[0]} on Topic {name}, {advice[1]}")
    if not await admin.may_join(app_id):
        missing.append(f"Read on Group {app_id}")
    if not all([await admin.may_transact(f"{app_id}.{one}") for one in ("founder", "writer-0")]):
        missing.append(f"Write on TransactionalId prefix {app_id}")
    return Findings([f"{NOT_AUTHORISED}: {', '.join(missing)}"] if missing else [], warnings)


def small_limits(topics: Topics, layout: TopicLayout) -> list[str]:
    """A dead letter is cut to fit its topic, so that one may have any limit."""
    return [
        f"topic {name} has max.message.bytes={size}, and a larger record would stop the service. "
        f"Run: kafka-configs.sh --bootstrap-server HOST:PORT --alter --topic {name} "
        f"--add-config max.message.bytes=1048588"
        for name, size in layout.max_bytes.items()
        if size < NEEDED_MESSAGE_BYTES and name != topics.dead_letters
    ]


async def explain(connection: Connection, topics: Topics, app_id: str, error: Exception) -> str:
    """An error in words for an operator, with the ACLs that are missing if they may be its cause.

    A transaction with one topic that may not be written fails as an invalid one, on any topic.
    """
    text = connection.describe(error)
    if isinstance(error, OSError) or (isinstance(error, SetupError) and NOT_AUTHORISED not in text):
        return text
    with suppress(SetupError, *KAFKA_ERRORS):
        async with deadline(_DIAGNOSIS_SECONDS), connection.admin() as admin:
            return "; ".join((await missing_acls(admin, topics, app_id)).problems) or text
    return text
