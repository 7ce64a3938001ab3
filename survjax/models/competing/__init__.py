"""Models of competing risks."""

from .cause_specific import CauseSpecificFit, cause_specific
from .fine_gray import FineGrayFit, fine_gray

__all__ = ["CauseSpecificFit", "FineGrayFit", "cause_specific", "fine_gray"]
