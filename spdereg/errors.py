"""Our errors and our warning, and the import of optional dependencies."""

import inspect
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from types import ModuleType

from spdereg.messages import options_in, plain

_PACKAGE = os.path.dirname(__file__) + os.sep
_held: ContextVar[list[Warning] | None] = ContextVar("held_warnings", default=None)


class SPDERegError(Exception):
    """The base of every error that spdereg raises.

    Examples
    --------
    >>> issubclass(spdereg.InputError, spdereg.SPDERegError)
    True
    """

    def __str__(self) -> str:
        return plain(super().__str__())

    @property
    def options(self) -> dict[str, object]:
        """The keywords that the message names, each with the first value that it suggests.

        The value is ``...`` where the message suggests none.

        Examples
        --------
        >>> try:
        ...     spdereg.LogLinearRV(panel.to_numpy())
        ... except spdereg.SPDERegError as error:
        ...     print(list(error.options))
        ['positions']
        """
        found: dict[str, object] = {}
        for option in options_in(message_of(self)):
            found.setdefault(option.name, option.value)
        return found


class InputError(SPDERegError, ValueError):
    """Data or an argument that cannot be used. The message names the cause and the way out.

    Examples
    --------
    >>> try:
    ...     spdereg.SPDE(theta2=-1)
    ... except spdereg.InputError as error:
    ...     print(error)
    theta2 must be positive, not -1.
    """


class KeywordError(InputError, TypeError):
    """A keyword argument that does not exist."""


class UnavailableError(SPDERegError, NotImplementedError):
    """A method, often an inherited one, that has no right answer for this model."""


class UndefinedError(SPDERegError, AttributeError):
    """A quantity that this model does not have."""


class RefusedAttributeError(UnavailableError, UndefinedError):
    """A refusal that may come from a property, where ``hasattr`` needs an AttributeError."""


class MissingExtraError(SPDERegError, ImportError):
    """An optional dependency is not installed."""


class SPDERegWarning(UserWarning):
    """The base of every warning that spdereg gives.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always", spdereg.SPDERegWarning)
    ...     _ = spdereg.LogLinearRV(panel.cumsum()).fit("known")
    >>> caught[0].category.__name__
    'SPDERegWarning'
    """

    def __str__(self) -> str:
        return plain(super().__str__())


def message_of(problem: BaseException) -> str:
    """The text of an error or a warning, with its options still marked if it is one of ours."""
    ours = isinstance(problem, SPDERegError | SPDERegWarning) and problem.args
    return str(problem.args[0] if ours else problem)


@contextmanager
def held_warnings() -> Iterator[list[Warning]]:
    """Yield a list that takes our own warnings of this thread, in place of their being given.

    Unlike `warnings.catch_warnings`, this changes nothing that other threads share.
    """
    held: list[Warning] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def warn(message: str) -> None:
    """Give an `SPDERegWarning` that points at the first line outside this package."""
    if (held := _held.get()) is not None:
        held.append(SPDERegWarning(message))
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(SPDERegWarning(message), stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or say which extra brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module.partition('.')[0]}, which cannot be imported ({error}). "
            f'Install the extra spdereg[{extra}]: in the source folder, pip install ".[{extra}]".'
        ) from error
