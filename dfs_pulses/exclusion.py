"""A stretch of shots that a user has left out."""

from dataclasses import dataclass


@dataclass(frozen=True, order=True)
class Exclusion:
    """The shots from `first` to `last`, both included. The `date` of the exclusion is in UTC."""

    first: int
    last: int
    why: str
    date: str
