"""Tables from users' files."""
