"""The parts of numba that this folder relies on, but that numba does not promise to keep.

Assigning to an attribute that has been renamed raises nothing, so each name is looked up first.
"""

from __future__ import annotations

import pkgutil
from typing import Any

import numba

SUPPORTED = "numba>=0.61,<0.69"  # As in pyproject.toml.

_NAMES = {
    "numba.core.callconv:CPUCallConv": ("raise_error", "return_user_exc"),
    "numba.core.codegen:JITCodeLibrary": (
        "_finalize_final_module",
        "_finalized",
        "_optimize_final_module",
        "_optimize_functions",
        "add_ir_module",
        "add_linking_library",
        "enable_object_caching",
        "finalize",
        "get_pointer_to_function",
        "has_dynamic_globals",
        "serialize_using_object_code",
    ),
    "numba.core.codegen:JITCPUCodegen": ("create_library", "magic_tuple", "unserialize_library"),
    "numba.core.compiler": ("CompilerBase", "compile_extra"),
    "numba.core.compiler:Flags": (
        "boundscheck",
        "error_model",
        "fastmath",
        "forceinline",
        "no_cfunc_wrapper",
        "no_compile",
        "no_cpython_wrapper",
        "no_rewrites",
        "nrt",
    ),
    "numba.core.compiler_lock": ("global_compiler_lock",),
    "numba.core.compiler_machinery": ("PassManager", "register_pass"),
    "numba.core.config": (
        "BOUNDSCHECK",
        "CACHE_DIR",
        "DISABLE_JIT",
        "LOOP_VECTORIZE",
        "OPT",
        "SLP_VECTORIZE",
    ),
    "numba.core.cpu": ("FastMathOptions",),
    "numba.core.cpu:CPUContext": (
        "active_code_library",
        "add_linking_libs",
        "call_internal",
        "call_internal_no_propagate",
        "codegen",
        "create_module",
        "pack_value",
        "refresh",
        "unpack_value",
    ),
    "numba.core.lowering:Lower": ("init", "loadvar", "lower_getitem", "lower_setitem", "typeof"),
    "numba.core.registry": ("cpu_target",),
    "numba.core.typed_passes": (
        "InlineOverloads",
        "NativeLowering",
        "NoPythonBackend",
        "NopythonTypeInference",
        "PreLowerStripPhis",
    ),
    "numba.core.typing.templates": (
        "AbstractTemplate",
        "AttributeTemplate",
        "infer_getattr",
        "infer_global",
    ),
    "numba.core.untyped_passes": (
        "FixupArgs",
        "IRProcessing",
        "ReconstructSSA",
        "TranslateByteCode",
    ),
    "numba.np.numpy_support": ("as_dtype",),
}


def _gone(name: str) -> ImportError:
    return ImportError(
        f"countmix needs {name}, which numba {numba.__version__} does not have. "
        f"Install a supported version: pip install '{SUPPORTED}'"
    )


def check_numba() -> None:
    """Raise an ImportError that names the first internal that is missing."""
    for path, names in _NAMES.items():
        try:
            owner = pkgutil.resolve_name(path)
        except (ImportError, AttributeError) as error:
            raise _gone(path.replace(":", ".")) from error
        for name in names:
            if not hasattr(owner, name):
                raise _gone(f"{path.replace(':', '.')}.{name}")


def internal(owner: Any, name: str) -> Any:
    """An attribute of one of numba's objects."""
    if not hasattr(owner, name):
        raise _gone(f"{type(owner).__name__}.{name}")
    return getattr(owner, name)


def override(owner: Any, **values: Any) -> None:
    """Replace attributes of one of numba's objects, which must have them already."""
    for name, value in values.items():
        internal(owner, name)
        setattr(owner, name, value)
