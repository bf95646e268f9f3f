"""How much work a search spends on each term."""

from typing import NamedTuple

# Entries of the Jacobian, times the states. One of this size takes about a tenth of a second on two
# cores, and a thorough search for several terms needs thousands of them.
_COSTLY = 20_000_000


class Effort(NamedTuple):
    leaders: int  # that are refitted in each round
    first_steps: int  # of a descent, for each of those
    more_steps: int  # for those that stay near the best
    last_steps: int  # for the model that was given, and for the result
    is_lean: bool  # if so, a term that has been added stays, and only the best trial is finished

    @staticmethod
    def suiting(values: int, unknowns: int, states: int) -> "Effort":
        return LEAN if values * unknowns * states > _COSTLY else THOROUGH


THOROUGH = Effort(leaders=4, first_steps=8, more_steps=25, last_steps=200, is_lean=False)
LEAN = Effort(leaders=3, first_steps=8, more_steps=20, last_steps=60, is_lean=True)
