"""The messages in and out: their fields, limits, errors and schemas."""
