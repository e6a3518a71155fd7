"""The user's debugging settings are for their own code, and are lifted where ours needs it."""

import collections
import contextlib
import functools
import re
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_raised: collections.deque[BaseException] = collections.deque(maxlen=8)
# JAX's words for values that differ between devices, as in the type float32[1]{V:axis}.
_VARYING = re.compile(r"\{V:|varying manual ax|\bpvary\b")


def entry_point(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """It may send options to the device and read statuses, whatever `jax.transfer_guard` says.

    An error that is `remembered` leaves it as it was raised, and not as XLA reports it.
    """

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            with jax.transfer_guard("allow"):
                return function(*args, **kwargs)
        except (jax.errors.JaxRuntimeError, TypeError, ValueError) as report:
            if jax.sharding.get_abstract_mesh().manual_axes and _VARYING.search(str(report)):
                report.add_note("To call mojax inside jax.shard_map, give that check_vma=False.")
            own = [e for e in _raised if type(e).__name__ in str(report) and str(e) in str(report)]
            if not own:
                raise
        _raised.remove(own[-1])
        raise own[-1]

    return call


@contextlib.contextmanager
def remembered() -> Iterator[None]:
    """For the user's code in a callback, of whose errors XLA keeps only the text."""
    try:
        yield
    except BaseException as error:
        _raised.append(error)
        raise


@contextlib.contextmanager
def unchecked() -> Iterator[None]:
    """For programs in whose results NaN and inf mark what is not known."""
    with jax.debug_infs(False), jax.debug_nans(False):
        yield
