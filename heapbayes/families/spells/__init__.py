"""Spells whose begin and end dates were rounded: HeapedSpells."""
