"""Check the connection, the ACLs and the topics, and leave no trace."""

from forceagg.contract.errors import SetupError
from forceagg.kafka.client.connection import Connection
from forceagg.kafka.client.errors import KAFKA_ERRORS
from forceagg.kafka.settings import GroupSettings, Topics
from forceagg.kafka.state.bootstrap import has_state
from forceagg.kafka.topics.admin import inspect
from forceagg.kafka.topics.diagnosis import Findings, missing_acls, small_limits
from forceagg.kafka.topics.metadata import TopicLayout


async def check_setup(
    connection: Connection, topics: Topics, group: GroupSettings, app_id: str
) -> tuple[TopicLayout, Findings]:
    """Raises `SetupError` for what `run` could not start with."""
    try:
        async with connection.admin() as admin:
            findings = await missing_acls(admin, topics, app_id)
            if findings.problems:
                raise SetupError(findings.problems[0])
            layout = await inspect(admin, topics, group)
        if topics.state in layout.topics:
            await has_state(connection, topics.state, layout)
    except KAFKA_ERRORS as error:
        raise SetupError(connection.describe(error)) from None
    return layout, findings._replace(problems=small_limits(topics, layout))
