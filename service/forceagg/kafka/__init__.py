"""The service on Kafka. Start at service.py, then runtime/supervisor.py."""
