"""The service on Kafka. No other package imports aiokafka."""
