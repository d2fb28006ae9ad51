"""Sizes past which a mistake is far likelier than a real analysis."""

MAX_PERIODS = 10_000
"""The values, or classes of values, that an outcome may take."""
MAX_FREE_BASELINE = 500
"""The parameters of a baseline."""
MAX_FACTOR_LEVELS = 500
"""The levels of a factor. A column with more is usually an identifier, or numbers held as text."""
MAX_DESIGN_COLUMNS = 1_000
"""The columns of a design matrix."""
MAX_PARSED_TERMS = 20_000
"""The terms that a formula may expand to. They are counted before it is parsed."""
MAX_DESIGN_CELLS = 50_000_000
"""The cells of a design matrix, or of another array that grows with the records."""
MAX_REACH = 250
"""How many values away from the truth a report may be rounded."""
MAX_FILE_BYTES = 2 * 1024**3
"""The size of a data file, packed or unpacked."""
MAX_WINDOW_MONTHS = 500
"""The months in the calendar window of spells."""
MAX_CUTS = 200
"""The cuts between a panel's brackets."""
MAX_GROUPS = 3_000
"""The groups that have varying intercepts."""
