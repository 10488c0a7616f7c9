"""Reading back, from TensorRT's engine inspector, the precision in which layers really compute."""

from __future__ import annotations

import json
import re
from collections import Counter
from typing import Any

from edgepitch.errors import EdgepitchError

#: Layers that TensorRT's compiler fused into kernels of its own, whose inner types it does not show.
HIDDEN = "hidden"

# As in "Row major linear FP16 format", "Half" or a kernel's "gemm_f16f16_f16f32". The narrowest comes first.
_SPELLINGS = {"int8": "int8|i8i8|i8f32", "fp16": "fp16|half|f16f16|h884|h1688", "fp32": "fp32|float|f32f32|sgemm"}
# Layer types that move or convert data, steer the run, or work out shapes.
_NO_ARITHMETIC = frozenset(
    """
    cast concat concatenation constant copy gather identity memcpy memset move noop padding reformat reshape shuffle
    slice transpose
    assertion cjmp entry exit jmp signal trainstation wait
    devicetoshapehost shape_call shapehosttodevice
    """.split()  # noqa: SIM905
)
_INDICES = re.compile("int32|int64|bool", re.IGNORECASE)
_FUSED = {"myelin", "kgen", "fusion", "runtime_fusion"}
# A generated kernel is named for its operations, as in __myl_MulAddRelu, where Cas is a cast and Etc means more.
_ONLY_MOVES = re.compile(r"__myl_(Cast?|Conc|Gath?|Move?|Repl?|Resh|Slic?|Tran?)+_")
_KEEPS_ITS_TYPE = re.compile(r"__myl_(?!\w*(Cas|Etc))")


def count_layers(report: str) -> dict[str, int]:
    """How many of the layers in the inspector's JSON compute in each precision, or are ``HIDDEN``."""
    try:
        layers = json.loads(report, strict=False)["Layers"]  # names may hold control characters
    except (ValueError, KeyError, TypeError):  # its format is not promised, and a sound engine must not be lost to it
        return {HIDDEN: 1}
    return dict(Counter(filter(None, map(_precision, layers))))


def check_layers(layers: dict[str, int], precision: str) -> None:
    """Refuse an engine that is not what its file is called."""
    if precision not in layers and HIDDEN not in layers:
        raise EdgepitchError(
            f"TensorRT ran no layer in {precision.upper()} ({summary(layers)}), so the engine was discarded. "
            "Use the model's file in another precision."
        )


def summary(layers: dict[str, int]) -> str:
    """The counts in words, such as ``12 int8, 3 fp32``."""
    return ", ".join(f"{layers[kind]} {kind}" for kind in (*_SPELLINGS, HIDDEN) if kind in layers)


def _precision(layer: dict[str, Any] | str) -> str | None:
    if isinstance(layer, str):
        return HIDDEN
    kind, name = layer.get("LayerType", "").lower(), layer.get("Name", "")
    if kind in _NO_ARITHMETIC or _ONLY_MOVES.match(name):
        return None
    # Inputs and weights decide: a layer that only writes INT8 has quantised, and computed in something else.
    types = [tensor.get("Format/Datatype") or tensor.get("Datatype", "") for tensor in layer.get("Inputs", [])]
    if types and all(map(_INDICES.search, types)):  # a loop's counter, or a shape
        return None
    stated = " ".join([*types, layer.get("Weights", {}).get("Type", "")])
    found = _narrowest(stated) or _narrowest(layer.get("TacticName", "")) or HIDDEN
    may_narrow = kind in _FUSED and not _KEEPS_ITS_TYPE.match(name)
    return HIDDEN if found == "fp32" and may_narrow else found


def _narrowest(text: str) -> str | None:
    return next((precision for precision, spelling in _SPELLINGS.items() if re.search(spelling, text.lower())), None)
