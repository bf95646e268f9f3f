"""Operational modal analysis: the modes of a record whose forces are unknown and broadband."""

from jaxsid._analysis.modal.ambient.analysis import analyse_ambient

__all__ = ["analyse_ambient"]
