"""What a message says of a value outside a family's support, and of the family that takes it."""

from torchgmm.families._family import Family

POSITIVE = "a number above 0; Gaussian() takes negative ones"
SHARE = "a number between 0 and 1; Gamma() takes 1 and more, and Gaussian() any number"
COUNT = "a count: a whole number of at least 0; Hurdle(Gamma()) takes fractions, and Gaussian() any"


def or_hurdle(family: Family) -> str:
    return f"; Hurdle({type(family).__name__}()) takes zeros"
