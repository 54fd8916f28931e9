"""The robust fit by integrated squared error."""

from torchgmm._methods.l2e.method import L2E

__all__ = ["L2E"]
