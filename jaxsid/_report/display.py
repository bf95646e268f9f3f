"""Showing a result in a terminal and in a notebook."""

from abc import ABC, abstractmethod

from jaxsid._core.internal import contract
from jaxsid._report.page import fragment
from jaxsid._report.summary import Summary
from jaxsid._report.text import format_summary


@contract
class Summarized(ABC):
    @abstractmethod
    def as_summary(self) -> Summary:
        """Its title, tables and diagnostics."""

    def __repr__(self) -> str:
        return format_summary(self.as_summary())

    def _repr_html_(self) -> str:
        return fragment(self.as_summary())
