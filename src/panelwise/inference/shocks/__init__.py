"""Shift-share designs, in which the shocks to some sectors are the random part."""
