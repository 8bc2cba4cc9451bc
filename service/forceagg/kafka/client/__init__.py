"""Typed Kafka clients. No other package imports aiokafka. Start at connection.py."""
