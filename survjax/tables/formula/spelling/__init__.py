"""A design's columns as lines that NumPy can run.

They follow the same parsed terms as `predict`. Constants, types and whatever is done to labels come
from the evaluator itself, so only arithmetic is written a second time.
"""

from .columns import Speller

__all__ = ["Speller"]
