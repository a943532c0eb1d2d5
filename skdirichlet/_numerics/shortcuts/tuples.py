"""Pass this package's named tuples by address.

Numba passes every number in a tuple, and seven for each array, so that one call can have hundreds
of arguments. Here a tuple that came as an argument remembers its `home` in memory. It is handed on
by that address, and only the fields that a function names are read.
"""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils, datamodel, pythonapi


def is_ours(kind: Any) -> bool:
    is_named = isinstance(kind, types.NamedTuple)
    return is_named and kind.instance_class.__module__.startswith("skdirichlet.")


def read(builder: Any, home: Any) -> Any:
    """The value at that address. LLVM drops the load if only the address is used."""
    value = builder.load(home)
    value.home = home
    return value


class _ByAddress(datamodel.models.TupleModel):
    def get_argument_type(self) -> Any:
        return self.get_value_type().as_pointer()

    def as_argument(self, builder: Any, value: Any) -> Any:
        return getattr(value, "home", None) or cgutils.alloca_once_value(builder, value)

    def from_argument(self, builder: Any, value: Any) -> Any:
        return read(builder, value)


datamodel.default_manager.register(
    types.NamedTuple,
    lambda manager, kind: (_ByAddress if is_ours(kind) else datamodel.models.TupleModel)(
        manager, kind
    ),
)


class Unpacker(pythonapi.PythonAPI):
    """Unpacks a tuple from Python straight into its home, for a kernel with no reference counts."""

    def to_native_value(self, kind: Any, given: Any) -> Any:
        if self.context.enable_nrt or not is_ours(kind):
            return super().to_native_value(kind, given)
        with self.builder.goto_entry_block():
            home = self.builder.alloca(self.context.get_value_type(kind))
        failed = self._fill(kind, given, home)
        return pythonapi.NativeValue(read(self.builder, home), is_error=failed)

    def _fill(self, kind: Any, given: Any, home: Any) -> Any:
        """Returns whether it failed. The dispatcher has checked each type and length already."""
        builder = self.builder
        if type(kind) is types.Array:
            code = self.numba_array_adaptor(given, builder.bitcast(home, self.voidptr))
            return cgutils.is_not_null(builder, code)
        if not isinstance(kind, types.BaseTuple):
            native = super().to_native_value(kind, given)
            builder.store(native.value, home)
            return native.is_error
        failed = cgutils.false_bit
        for at, each in enumerate(kind):
            place = cgutils.gep_inbounds(builder, home, 0, at)
            failed = builder.or_(failed, self._fill(each, self.tuple_getitem(given, at), place))
        return failed
