"""Tables from users' files and from other libraries. `readers` is the way in."""
