"""The passes over the cells of a panel: compiled where the build had a compiler, else in NumPy."""

from importlib.util import find_spec

from spdereg.increments.kernel.contract import Kernel
from spdereg.increments.kernel.reference import NumPyKernel
from spdereg.legacy import StandIn

Sums = StandIn  # only for the pickles of release 0.1.0, which look for that class here

# A module that was built and does not load is an error, not a reason to be slow in silence.
IS_COMPILED = find_spec("spdereg.increments.kernel._loops") is not None


def _best() -> Kernel:
    if not IS_COMPILED:
        return NumPyKernel()
    from spdereg.increments.kernel.compiled import CompiledKernel

    return CompiledKernel()


KERNEL = _best()
