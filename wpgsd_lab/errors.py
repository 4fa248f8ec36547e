"""The package's exceptions and warnings, and the wording that they share."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the remedy."""


class InfeasibleError(InputError):
    """Well-formed input with impossible values, such as weights that sum above 1.

    A grid study masks the points that raise this, and stops for any other error.
    """


class AdaptedError(InputError):
    """A calculation that holds only for a design as it was planned met an adapted one."""


class AccuracyWarning(UserWarning):
    """A result missed its tolerance, or is too near to alpha to be sure of its side."""


class AssumptionWarning(UserWarning):
    """A result rests on an assumption that was not stated, or that the input puts in doubt."""


def unknown(kind: str, name: object, known: Iterable[str], where: str = "") -> InputError:
    """Return the InputError for a name that is not in `known`, suggesting the closest match."""
    choices = {choice.casefold(): choice for choice in known}
    nearest = difflib.get_close_matches(str(name).casefold(), choices, n=1)
    hint = f" Did you mean {choices[nearest[0]]!r}?" if nearest else ""
    listed = f" Use one of: {', '.join(choices.values())}." if choices else " Remove it."
    return InputError(f"Unknown {kind} {name!r}{f' in {where}' if where else ''}.{hint}{listed}")


@contextlib.contextmanager
def prefixed(where: object) -> Iterator[None]:
    """Put a place, such as a file's name, before the message of any InputError raised within."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{where}: {error}") from None
