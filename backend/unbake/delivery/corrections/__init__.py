"""An artist's corrections, as factors on the base colour that can be taken off again."""

from .regrade import regraded
from .tiles import correct, corrected_metallic, same_metallic

__all__ = ["correct", "corrected_metallic", "regraded", "same_metallic"]
