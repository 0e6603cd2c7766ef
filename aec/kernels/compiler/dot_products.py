"""The body of `simd.dot_bytes` for each target, in LLVM's language.

LLVM does not find the processors' dot-product instructions by itself, so they are named here.
All bodies give the same integers.
"""

from collections.abc import Callable
from itertools import count

from aec.kernels import processor

FUNCTION = "aec.dot_bytes"
_WORDS = 4  # of each operand, in each lane


class _Body:
    """A function of `%sums`, `%x0` to `%x3` and `%w0` to `%w3`, written a line at a time."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self._names = count()

    def emit(self, kind: str, instruction: str) -> str:
        """Gives the result with its type in front, which is how operands are passed here."""
        name = f"%v{next(self._names)}"
        self.lines.append(f"{name} = {instruction}")
        return f"{kind} {name}"

    def call(self, kind: str, intrinsic: str, *operands: str) -> str:
        self.declarations.add(f"declare {kind} @{intrinsic}({', '.join(map(_type, operands))})")
        return self.emit(kind, f"call {kind} @{intrinsic}({', '.join(operands)})")

    def binary(self, operation: str, a: str, b: str) -> str:
        return self.emit(_type(a), f"{operation} {a}, {b.split()[-1]}")

    def cast(self, operation: str, value: str, kind: str) -> str:
        return self.emit(kind, f"{operation} {value} to {kind}")

    def pick(self, lanes: range, a: str, b: str | None = None) -> str:
        """Those lanes of `a` followed by `b`."""
        mask = f"<{len(lanes)} x i32> <{', '.join(f'i32 {lane}' for lane in lanes)}>"
        kind = f"<{len(lanes)} x {_type(a).split()[-1]}"
        return self.emit(kind, f"shufflevector {a}, {b or a}, {mask}")


def _type(value: str) -> str:
    return value.rpartition(" ")[0]


# Each of these adds the products for one register of `lanes` sums.
Step = Callable[[_Body, int, str, list[tuple[str, str]]], str]


def _portable(body: _Body, lanes: int, sums: str, pairs: list[tuple[str, str]]) -> str:
    wide, extend = f"<{4 * lanes} x i16>", "sext" if processor.signed_codes() else "zext"
    partial = f"{wide} zeroinitializer"
    for x, w in pairs:
        product = body.binary("mul", body.cast(extend, x, wide), body.cast("sext", w, wide))
        partial = body.binary("add", partial, product)
    partial = body.binary("add", *(body.pick(range(i, 4 * lanes, 2), partial) for i in (0, 1)))
    partial = body.cast("sext", partial, f"<{2 * lanes} x i32>")
    partial = body.binary("add", *(body.pick(range(i, 2 * lanes, 2), partial) for i in (0, 1)))
    return body.binary("add", sums, partial)


def _pmaddubsw(body: _Body, lanes: int, sums: str, pairs: list[tuple[str, str]]) -> str:
    """Widening takes the multiplier too, so it is done once for the four words."""
    multiply, widen = {
        4: ("ssse3.pmadd.ub.sw.128", "sse2.pmadd.wd"),
        8: ("avx2.pmadd.ub.sw", "avx2.pmadd.wd"),
        16: ("avx512.pmaddubs.w.512", "avx512.pmaddw.d.512"),
    }[lanes]
    wide = f"<{2 * lanes} x i16>"
    partial = f"{wide} zeroinitializer"
    for pair in pairs:
        partial = body.binary("add", partial, body.call(wide, f"llvm.x86.{multiply}", *pair))
    ones = body.cast("bitcast", f"{wide} <{', '.join(['i16 1'] * 2 * lanes)}>", wide)
    return body.binary("add", sums, body.call(_type(sums), f"llvm.x86.{widen}", partial, ones))


def _vpdpbusd(body: _Body, lanes: int, sums: str, pairs: list[tuple[str, str]]) -> str:
    for pair in pairs:
        # LLVM 20 takes the bytes as words. Later versions convert that form as they read it.
        words = (body.cast("bitcast", operand, _type(sums)) for operand in pair)
        sums = body.call(_type(sums), "llvm.x86.avx512.vpdpbusd.512", sums, *words)
    return sums


def _sdot(body: _Body, lanes: int, sums: str, pairs: list[tuple[str, str]]) -> str:
    for pair in pairs:
        sums = body.call(_type(sums), "llvm.aarch64.neon.sdot.v4i32.v16i8", sums, *pair)
    return sums


_STEPS: dict[str, tuple[Step, int]] = {
    "x86-64-v2": (_pmaddubsw, 4),
    "x86-64-v3": (_pmaddubsw, 8),
    "x86-64-v4": (_pmaddubsw, 16),
    "avx512vnni": (_vpdpbusd, 16),
    "dotprod": (_sdot, 4),
}


def dot_bytes_source(target: str) -> str:
    step, lanes = _STEPS.get(target, (_portable, 4))
    body, vector = _Body(), "<16 x i32>"
    operands = [(f"{vector} %x{word}", f"{vector} %w{word}") for word in range(_WORDS)]
    parts = []
    for first in range(0, 16, lanes):
        register = range(first, first + lanes)
        as_bytes = [
            [body.cast("bitcast", body.pick(register, v), f"<{4 * lanes} x i8>") for v in pair]
            for pair in operands
        ]
        sums = body.pick(register, f"{vector} %sums")
        parts.append(step(body, lanes, sums, [(x, w) for x, w in as_bytes]))
    while len(parts) > 1:
        joined = range(32 // len(parts))
        parts = [body.pick(joined, *parts[i : i + 2]) for i in range(0, len(parts), 2)]
    parameters = ", ".join([f"{vector} %sums", *(v for pair in operands for v in pair)])
    header = f"define {vector} @{FUNCTION}({parameters}) alwaysinline {{"
    return "\n".join([header, *body.lines, f"ret {parts[0]}", "}", *sorted(body.declarations)])
