"""Gradients through fits and measures: influence, tuning, gates and losses."""
