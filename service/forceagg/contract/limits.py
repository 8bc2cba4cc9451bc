"""Limits on input, set well above real use. docs/messages.md lists them."""

MESSAGE_BYTES = 512 * 1024
"""Key, value and headers together. Half of Kafka's default, so that a copy always fits."""
NESTING = 32
ID_LENGTH = 256
PROPOSITIONS = 256
COUNT = 1000
MEMBERS = 10_000
FOCAL_ELEMENTS = 512
"""For one object: the distinct intersections of its reports' propositions."""
MASS_SUM = 1.01
REVISION = 2**63 - 1

NAME_BYTES = 100
TYPES_AND_TEMPLATES = 2000
WINDOW = 1_000_000
SLOT_COUNT = 100_000
