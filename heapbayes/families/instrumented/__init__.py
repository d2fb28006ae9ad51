"""InstrumentedDuration: durations with a treatment that people chose, and an instrument for it."""
