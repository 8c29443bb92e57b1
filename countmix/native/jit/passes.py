"""The passes that turn a kernel into machine code: only those of numba's and LLVM's that it needs."""

from __future__ import annotations

from typing import Any

import llvmlite.binding as llvm
from numba.core import compiler, config, registry, typed_passes, untyped_passes
from numba.core.compiler_machinery import PassManager, register_pass

from countmix.native.jit.internals import internal, override
from countmix.native.jit.lowering import Lowering


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lower(typed_passes.NativeLowering):
    _name = "countmix_lowering"
    lowering_class = Lowering


class Translator(compiler.CompilerBase):
    """From bytecode to LLVM's code, for functions with no closure, `with` or comprehension."""

    def define_pipelines(self) -> list:
        """numba calls this."""
        passes = PassManager("kernel")
        for stage in (
            untyped_passes.TranslateByteCode,
            untyped_passes.FixupArgs,
            untyped_passes.IRProcessing,
            untyped_passes.ReconstructSSA,
            typed_passes.NopythonTypeInference,
            typed_passes.PreLowerStripPhis,
            typed_passes.InlineOverloads,
            _Lower,
            typed_passes.NoPythonBackend,
        ):
            passes.add_pass(stage)
        passes.finalize()
        return [passes]


def _builder(unrolling: bool) -> Any:
    tuning = llvm.create_pipeline_tuning_options(speed_level=int(config.OPT))
    tuning.loop_vectorization = bool(config.LOOP_VECTORIZE)
    tuning.slp_vectorization = bool(config.SLP_VECTORIZE)
    tuning.loop_unrolling = unrolling
    tuning.loop_interleaving = True
    machine = internal(registry.cpu_target.target_context.codegen(), "_tm")
    return llvm.create_pass_builder(machine, tuning)


def _simplify(module: Any) -> None:
    """Among much else, this unrolls loops of a fixed length, so that those around can use SIMD."""
    for function in module.functions:
        if not function.is_declaration:
            builder = _builder(unrolling=True)
            builder.getFunctionPassManager().run(function, builder)


def _optimise(module: Any) -> None:
    builder = _builder(unrolling=False)  # Unrolling the other loops makes them no faster.
    builder.getModulePassManager().run(module, builder)


def kernel_library(name: str) -> Any:
    """Holds one kernel, simplified but neither linked nor turned into machine code."""
    library = registry.cpu_target.target_context.codegen().create_library(name)
    override(
        library,
        _optimize_functions=_simplify,
        _optimize_final_module=lambda: None,
        _finalize_final_module=lambda: override(library, _finalized=True),
    )
    return library


def entry_library(name: str) -> Any:
    """Holds an entry point and all that it calls, optimised once and as a whole."""
    library = registry.cpu_target.target_context.codegen().create_library(name)
    library.enable_object_caching()
    override(
        library,
        _optimize_functions=lambda module: None,
        _optimize_final_module=lambda: _optimise(internal(library, "_final_module")),
    )
    return library
