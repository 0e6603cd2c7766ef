"""The kinds of processor that machine code is made for, and which of them this one is."""

from contextlib import suppress
from functools import cache

from llvmlite import binding as llvm

# The levels of the x86-64 ABI and one more, each with what it adds to the last, by LLVM's names.
_X86_LEVELS = {
    "x86-64-v2": "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512bw avx512cd avx512dq avx512f avx512vl",
    "avx512vnni": "avx512vnni",  # the dot product of bytes, which early AVX-512 processors lack
}
# Targets that LLVM knows as another processor with one more feature.
_EXTENDED = {"avx512vnni": ("x86-64-v4", "+avx512vnni"), "dotprod": ("generic", "+dotprod")}


def architecture() -> str:
    return llvm.get_process_triple().partition("-")[0]


def _is_arm64() -> bool:
    return architecture() in ("aarch64", "arm64")


def signed_codes() -> bool:
    """Whether bytes are multiplied as signed by signed. x86 has only unsigned by signed."""
    return architecture() != "x86_64"


def prebuilt_targets() -> list[str]:
    """What a wheel that is built here holds code for. Every 64-bit ARM processor has NEON."""
    if architecture() == "x86_64":
        return list(_X86_LEVELS)
    return ["generic", "dotprod"] if _is_arm64() else ["generic"]


@cache
def best_target() -> str:
    """The target with the widest vectors that this processor and its operating system support."""
    best = "generic"
    if architecture() == "x86_64":
        present = llvm.get_host_cpu_features()
        for level, added in _X86_LEVELS.items():
            if not all(present.get(feature) for feature in added.split()):
                break
            best = level
    elif _is_arm64():
        with suppress(RuntimeError):  # LLVM cannot read the features on every system
            best = "dotprod" if llvm.get_host_cpu_features().get("dotprod") else best
    return best


def target_machine(target: str) -> llvm.TargetMachine:
    """With the relocations and object format that numba uses for code loaded into a process."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    family = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(family.name[:3], "default")
    cpu, features = _EXTENDED.get(target, (target, ""))
    return family.create_target_machine(
        cpu=cpu, features=features, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )
