"""Check the connection and the topics, as `run` would at its start."""

from forceagg.contract.errors import SetupError
from forceagg.kafka.client.connection import Connection
from forceagg.kafka.client.errors import KAFKA_ERRORS
from forceagg.kafka.settings import GroupSettings, Topics
from forceagg.kafka.state.bootstrap import has_state
from forceagg.kafka.topics.admin import inspect
from forceagg.kafka.topics.metadata import TopicLayout


async def check_setup(connection: Connection, topics: Topics, group: GroupSettings) -> TopicLayout:
    """Nothing is created. Raises `SetupError`."""
    try:
        async with connection.admin() as admin:
            layout = await inspect(admin, topics, group)
        if topics.state in layout.topics:
            await has_state(connection, topics.state, layout)
    except KAFKA_ERRORS as error:
        raise SetupError(connection.describe(error)) from None
    return layout
