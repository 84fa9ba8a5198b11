"""Regulatory capital formulas over arrays. Articles are those of Delegated Regulation (EU) 2015/35."""
