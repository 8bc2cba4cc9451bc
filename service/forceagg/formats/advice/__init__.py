"""What to tell a sender before the service reads its feed: a mapping, and what will be refused."""
