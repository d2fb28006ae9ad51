"""From the user's table to a layout and to records, with the checks on the way."""
