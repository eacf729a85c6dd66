"""Instrumental-variable quantile regression (Chernozhukov and Hansen)."""

from cipy.models.ivqr.model import IVQR

__all__ = ["IVQR"]
