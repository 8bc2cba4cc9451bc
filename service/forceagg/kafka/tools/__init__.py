"""What the commands `send`, `watch` and `check` do with the service's topics."""
