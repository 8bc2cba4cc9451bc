"""Run the services as processes: signals, exit statuses, workers, and the demo's own."""
