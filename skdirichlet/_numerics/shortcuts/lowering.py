"""Shorter LLVM code for what kernels mostly do: index arrays, count, and read named tuples.

Numba copies an array's whole description to the stack to read one number, and leaves LLVM to clear
that up. The meaning here is the same, negative indices included. All else is left to Numba.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

from llvmlite import ir as llvm
from numba import types
from numba.core import analysis, cgutils, ir, lowering

from skdirichlet._numerics.shortcuts import tuples


class TerseLower(lowering.Lower):
    def init(self) -> None:
        super().init()
        self._unit_ranges: dict[int, tuple[Any, Any]] = {}  # by the id of the range's value
        self._labels = {id(block): label for label, block in self.blocks.items()}
        self._ends: dict[int, Any] = {}  # the last of LLVM's blocks for each of Numba's
        self._members: dict[tuple[int, int], Any] = {}  # by the id of the tuple's home
        if not self.context.enable_nrt:  # what is set once, at the top, needs no place in memory
            sets = {
                label: [step.target.name for step in block.find_insts(ir.Assign)]
                for label, block in self.blocks.items()
            }
            times = Counter(name for names in sets.values() for name in names)
            self._singly_assigned_vars |= {name for name in sets[self.firstblk] if times[name] == 1}

    def post_lower(self) -> None:
        """Most loops are too short to gain from being unrolled, which would triple their code."""
        super().post_lower()
        rule = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
        loops = analysis.compute_cfg_from_blocks(self.blocks).loops().values()
        for loop in loops:
            name = llvm.MDValue(self.module, [], name=str(len(self.module.metadata)))
            name.operands = name, rule
            for label, last in self._ends.items():
                if (
                    label in loop.body
                    and loop.header in self.blocks[label].terminator.get_targets()
                ):
                    last.terminator.set_metadata("llvm.loop", name)

    def post_block(self, block: Any) -> None:
        super().post_block(block)
        self._ends[self._labels[id(block)]] = self.builder.block

    def delvar(self, name: str) -> None:
        if self.context.enable_nrt:
            super().delvar(name)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if (address := self._address(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, signature)
        kind = self.typeof(value.name).dtype
        return self.context.cast(self.builder, self.builder.load(address), kind, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        kind = self.typeof(value.name)
        if not isinstance(kind, types.Number) or (address := self._address(target, index)) is None:
            return super().lower_setitem(target, index, value, signature)
        return self.builder.store(self._load(value, self.typeof(target.name).dtype), address)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        shortcut = getattr(self, f"_terse_{expr.op}", None)
        result = shortcut(resty, expr) if shortcut else None
        return super().lower_expr(resty, expr) if result is None else result

    def _load(self, variable: Any, kind: Any) -> Any:
        value = self.loadvar(variable.name)
        return self.context.cast(self.builder, value, self.typeof(variable.name), kind)

    def _field(self, variable: Any, name: str, *within: int) -> Any:
        at = self.context.data_model_manager[self.typeof(variable.name)].get_field_position(name)
        return self.builder.extract_value(self.loadvar(variable.name), [at, *within])

    def _pack(self, kind: Any, *fields: Any) -> Any:
        value = self.context.get_value_type(kind)(llvm.Undefined)
        for at, field in enumerate(fields):
            value = self.builder.insert_value(value, field, at)
        return value

    def _address(self, array: Any, index: Any) -> Any:
        """Of one number in a C-ordered array; None for any other kind of indexing."""
        builder, kind, given = self.builder, self.typeof(array.name), self.typeof(index.name)
        kinds = list(given) if isinstance(given, types.BaseTuple) else [given]
        if not (
            type(kind) is types.Array
            and (kind.layout, kind.aligned, kind.ndim) == ("C", True, len(kinds))
            and kinds
            and isinstance(kind.dtype, types.Integer | types.Float)
            and all(isinstance(each, types.Integer) for each in kinds)
        ):
            return None
        value, offset = self.loadvar(index.name), None
        for axis, each in enumerate(kinds):
            at = value if each is given else builder.extract_value(value, axis)
            at = self.context.cast(builder, at, each, types.intp if each.signed else types.uintp)
            length = self._field(array, "shape", axis)
            if each.signed:
                at = builder.select(
                    builder.icmp_signed("<", at, at.type(0)), builder.add(length, at), at
                )
            offset = at if offset is None else builder.add(builder.mul(offset, length), at)
        return builder.gep(self._field(array, "data"), [offset])

    def _terse_getattr(self, resty: Any, expr: Any) -> Any:
        kind = self.typeof(expr.value.name)
        if type(kind) is types.Array and expr.attr == "shape":
            return self._field(expr.value, "shape")
        if isinstance(kind, types.BaseNamedTuple) and expr.attr in kind.fields:
            return self._member(resty, expr.value, kind.fields.index(expr.attr))
        return None

    def _terse_static_getitem(self, resty: Any, expr: Any) -> Any:
        is_member = isinstance(self.typeof(expr.value.name), types.BaseTuple)
        if is_member and isinstance(expr.index, int) and expr.index >= 0:
            return self._member(resty, expr.value, expr.index)
        return None

    def _member(self, resty: Any, variable: Any, at: int) -> Any:
        """A field of a tuple that has a home. Like an argument, it is read once, on entry."""
        home = getattr(self._blk_local_varmap.get(variable.name), "home", None)
        if home is None or self.context.enable_nrt or resty != self.typeof(variable.name)[at]:
            return None
        if (id(home), at) not in self._members:
            with self.builder.goto_entry_block():
                place = cgutils.gep_inbounds(self.builder, home, 0, at)
                self._members[id(home), at] = tuples.read(self.builder, place)
        return self._members[id(home), at]

    def _terse_call(self, resty: Any, expr: Any) -> Any:
        function = getattr(self.typeof(expr.func.name), "typing_key", None)
        if expr.vararg or not (function is len or function is range):
            return None
        first = self.typeof(expr.args[0].name)
        if function is len and type(first) is types.Array and first.ndim and resty == types.intp:
            return self._field(expr.args[0], "shape", 0)
        if (
            function is len
            or len(expr.args) > 2
            or resty != self.fndesc.calltypes[expr].return_type
        ):
            return None
        *start, stop = (self._load(bound, resty.dtype) for bound in expr.args)
        bounds = start[0] if start else stop.type(0), stop
        value = self._pack(resty, *bounds, stop.type(1))
        self._unit_ranges[id(value)] = bounds
        return value

    def _terse_getiter(self, resty: Any, expr: Any) -> Any:
        bounds = self._unit_ranges.get(id(self._blk_local_varmap.get(expr.value.name)))
        if bounds is None or resty != self.typeof(expr.value.name).iterator_type:
            return None
        builder, (start, stop) = self.builder, bounds
        with builder.goto_entry_block():
            position, left = builder.alloca(stop.type), builder.alloca(stop.type)
        builder.store(start, position)
        count, zero = builder.sub(stop, start), stop.type(0)
        builder.store(builder.select(builder.icmp_signed(">", count, zero), count, zero), left)
        return self._pack(resty, position, stop, stop.type(1), left)

    def _terse_iternext(self, resty: Any, expr: Any) -> Any:
        if not isinstance(self.typeof(expr.value.name), types.RangeIteratorType):
            return None
        builder = self.builder
        position, step, left = (self._field(expr.value, name) for name in ("iter", "step", "count"))
        value, count = builder.load(position), builder.load(left)
        builder.store(builder.add(value, step), position)
        builder.store(builder.sub(count, count.type(1), flags=["nsw"]), left)
        return self._pack(resty, value, builder.icmp_signed(">", count, count.type(0)))

    def _terse_pair_first(self, resty: Any, expr: Any) -> Any:
        return self._field(expr.value, "first") if isinstance(resty, types.Integer) else None

    def _terse_pair_second(self, resty: Any, expr: Any) -> Any:
        return self._field(expr.value, "second") if resty == types.boolean else None
