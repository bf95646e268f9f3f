"""Showing a result in a terminal and in a notebook."""

from jaxsid._report.page import fragment
from jaxsid._report.summary import Summary
from jaxsid._report.text import format_summary


class Summarized:
    def _summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return format_summary(self._summary())

    def _repr_html_(self) -> str:
        return fragment(self._summary())
