"""Compiled code: its cache, its calling convention and a tape for derivatives."""
