"""Collective calls, under mpi4py's names: lower case for objects, upper case for arrays."""

import enum
import functools
import operator
import pickle
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Final, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from . import _native

_T = TypeVar("_T")


class Op(enum.Enum):
    """How a reduction combines the ranks' values."""

    SUM = "sum"
    PROD = "prod"
    MIN = "min"
    MAX = "max"


class _InPlace(enum.Enum):
    IN_PLACE = enum.auto()


SUM: Final = Op.SUM
PROD: Final = Op.PROD
MIN: Final = Op.MIN
MAX: Final = Op.MAX
IN_PLACE: Final = _InPlace.IN_PLACE


def _extreme(plain: Callable[[Any, Any], Any], elementwise: np.ufunc) -> Callable[[Any, Any], Any]:
    def choose(one: Any, other: Any) -> Any:
        if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
            return elementwise(one, other)
        # A NaN wins, whichever rank has it.
        return other if other != other else plain(one, other)

    return choose


_COMBINE: dict[Op, Callable[[Any, Any], Any]] = {
    SUM: operator.add,
    PROD: operator.mul,
    MIN: _extreme(min, np.minimum),
    MAX: _extreme(max, np.maximum),
}

_LENGTH_BYTES = 8
_MPI_CALL = re.compile("i?(send|recv|(all)?gather|scatter|reduce|alltoall|scan)", re.IGNORECASE)


def _check_array(array: NDArray[Any], is_written: bool) -> None:
    if not isinstance(array, np.ndarray) or array.dtype.hasobject:
        raise TypeError("give a NumPy array of numbers by itself, or use the call in lower case")
    if is_written and not array.flags.writeable:
        raise ValueError("the array that is to receive the values is read-only")


class Collectives:
    """Every rank must make these calls in the same order, from one thread at a time."""

    def __init__(self, native: _native.Job) -> None:
        self._native = native

    def barrier(self) -> None:
        """Waits until every rank has called it."""
        self._native.barrier()

    Barrier = barrier

    def bcast(self, obj: _T | None, root: int = 0) -> _T:
        """Gives every rank the picklable object of rank `root`."""
        is_root, call = self._checked(root) == self._native.rank, f"bcast(root={root})"
        data = pickle.dumps(obj) if is_root else b""
        length = self._native.broadcast(call, root, len(data).to_bytes(_LENGTH_BYTES))
        data = self._native.broadcast(call, root, data.ljust(int.from_bytes(length), b"\0"))
        return cast(_T, obj if is_root else pickle.loads(data))

    def allgather(self, sendobj: _T) -> list[_T]:
        """Gives every rank the picklable objects of all, in rank order."""
        return self._gather("allgather()", sendobj)

    def allreduce(self, sendobj: _T, op: Op = SUM) -> _T:
        """Combines one object from each rank, in rank order, and gives every rank the result."""
        return functools.reduce(
            _COMBINE[Op(op)], self._gather(f"allreduce({Op(op).name})", sendobj)
        )

    def Bcast(self, buf: NDArray[Any], root: int = 0) -> None:
        """Copies the array of rank `root` over those of the others."""
        is_root = self._checked(root) == self._native.rank
        _check_array(buf, is_written=not is_root)
        call = f"Bcast({buf.size} {buf.dtype}, root={root})"
        data = self._native.broadcast(call, root, buf.tobytes())
        if not is_root:
            buf[...] = np.frombuffer(data, buf.dtype).reshape(buf.shape)

    def Allreduce(
        self, sendbuf: NDArray[Any] | _InPlace, recvbuf: NDArray[Any], op: Op = SUM
    ) -> None:
        """Combines arrays element by element, with the same bits on any number of nodes."""
        _check_array(recvbuf, is_written=True)
        values = recvbuf if isinstance(sendbuf, _InPlace) else np.asarray(sendbuf)
        if (values.size, values.dtype) != (recvbuf.size, recvbuf.dtype):
            raise ValueError("the two arrays must have the same size and dtype")
        dtype = values.dtype.newbyteorder("=")
        part = np.finfo(dtype).dtype if dtype.kind == "c" and op is SUM else dtype
        if part.kind not in "iu" and part not in (np.float32, np.float64):
            raise TypeError(f"Allreduce cannot take the {Op(op).value} of {dtype}. Use allreduce")
        data = self._native.all_reduce(values.astype(dtype).tobytes(), part.str[1:], Op(op).value)
        recvbuf[...] = np.frombuffer(data, dtype).reshape(recvbuf.shape)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            advice = "Use a shared array, allgather or allreduce" if _MPI_CALL.match(name) else ""
            raise AttributeError(f"a pagemesh job has no {name!r}. {advice}".strip())

    def _gather(self, call: str, own: _T) -> list[_T]:
        return [pickle.loads(data) for data in self._native.all_gather(call, pickle.dumps(own))]

    def _checked(self, root: int) -> int:
        if not 0 <= root < self._native.size:
            raise ValueError(f"the ranks are 0 to {self._native.size - 1}, so none is {root}")
        return root
