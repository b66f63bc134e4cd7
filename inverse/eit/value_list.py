"""A survey's measured values as a list, which stays small where their table would be nearly all NaN."""

from typing import NamedTuple, Self

import numpy as np


class ValueList(NamedTuple):
    """The entries of a table of this `shape`, in C order. Rows are current patterns, and columns channels."""

    shape: tuple[int, int]
    pattern: np.ndarray
    channel: np.ndarray
    values: np.ndarray
    errors: np.ndarray | None = None

    @classmethod
    def from_table(cls, values: np.ndarray, errors: np.ndarray | None = None) -> Self:
        """List the `values` that are not NaN, with their `errors`."""
        pattern, channel = np.nonzero(~np.isnan(values))
        listed_errors = None if errors is None else np.broadcast_to(errors, values.shape)[pattern, channel]
        return cls((len(values), values.shape[1]), pattern, channel, values[pattern, channel], listed_errors)

    def table(self, numbers: np.ndarray | None = None) -> np.ndarray:
        """Return the table of the values, or of other `numbers` in their places, with NaN elsewhere."""
        table = np.full(self.shape, np.nan)
        table[self.pattern, self.channel] = self.values if numbers is None else numbers
        return table

    def subset(self, kept: np.ndarray) -> Self:
        """Return the entries that the mask or index `kept` selects."""
        errors = None if self.errors is None else self.errors[kept]
        return type(self)(self.shape, self.pattern[kept], self.channel[kept], self.values[kept], errors)

    def look_up(self, pattern: np.ndarray, channel: np.ndarray) -> Self:
        """Return the entries at the given places of the table, with a value of NaN where there is none."""
        keys, wanted = self.pattern * self.shape[1] + self.channel, pattern * self.shape[1] + channel
        index = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        found = self.subset(index)
        values = np.where(keys[index] == wanted, found.values, np.nan)
        return found._replace(pattern=pattern, channel=channel, values=values)
