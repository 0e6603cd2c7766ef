"""The kinds of processor that machine code is made for, and which of them this one is."""

from functools import cache

from llvmlite import binding as llvm

# The levels of the x86-64 ABI, each with what it adds to the one before, by LLVM's names.
_X86_LEVELS = {
    "x86-64-v2": "cx16 popcnt sahf sse3 sse4.1 sse4.2 ssse3",
    "x86-64-v3": "avx avx2 bmi bmi2 f16c fma lzcnt movbe xsave",
    "x86-64-v4": "avx512bw avx512cd avx512dq avx512f avx512vl",
}


def architecture() -> str:
    return llvm.get_process_triple().partition("-")[0]


def prebuilt_targets() -> list[str]:
    """What a wheel that is built here holds code for. Every 64-bit ARM processor has NEON."""
    return list(_X86_LEVELS) if architecture() == "x86_64" else ["generic"]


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
    return best


def target_machine(target: str) -> llvm.TargetMachine:
    """With the relocations and object format that numba uses for code loaded into a process."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    family = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(family.name[:3], "default")
    return family.create_target_machine(
        cpu=target, opt=3, reloc=relocation, codemodel="jitdefault", jit=True
    )
