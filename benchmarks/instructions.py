"""The vector instructions that our kernels and the benchmarks' C are compiled for."""

from __future__ import annotations

import os
import sys

_AVX2_PROCESSOR = "haswell"  # LLVM and GCC both know it by this name
_AVX2_FEATURES = (
    "64bit avx avx2 bmi bmi2 cmov f16c fma lzcnt popcnt sse sse2 sse3 sse4.1 sse4.2 ssse3"
)
_NAMES = {"avx512f": "AVX-512", "avx2": "AVX2", "avx": "AVX", "sse2": "SSE2", "neon": "NEON"}


def restrict_to_avx2() -> None:
    """Make this process and its children run as on a processor with nothing beyond AVX2."""
    if "numba" in sys.modules:
        raise RuntimeError("Numba is imported, and has chosen its instructions already.")
    os.environ.update(
        NUMBA_CPU_NAME=_AVX2_PROCESSOR,
        NUMBA_CPU_FEATURES=",".join(f"+{feature}" for feature in _AVX2_FEATURES.split()),
        OPENBLAS_CORETYPE=_AVX2_PROCESSOR,
        ATEN_CPU_CAPABILITY="avx2",
        MKL_ENABLE_INSTRUCTIONS="AVX2",
    )


def c_architecture() -> str:
    """Return the flag that gives GCC the same instructions as Numba."""
    is_restricted = os.environ.get("NUMBA_CPU_NAME") == _AVX2_PROCESSOR
    return f"-march={_AVX2_PROCESSOR if is_restricted else 'native'}"


def measured_with() -> str:
    """Return a sentence that names the widest vector instructions of Numba's target."""
    from numba.core.registry import cpu_target

    _, processor, features = cpu_target.target_context.codegen().magic_tuple()
    present = [name for feature, name in _NAMES.items() if f"+{feature}" in features.split(",")]
    widest = present[0] if present else "the default instructions"
    return f"Measured with {widest}, compiled for `{processor}`."
