"""Every pass, in the order in which it runs. A new pass is a line here.

``COMMON`` turns an imported graph into the lean FP32 graph that all four files start from. Each file then has its own
list. ``precision_search.py`` runs it again with more ``float_layers`` until the file agrees with its reference.
"""

from __future__ import annotations

from functools import partial
from typing import Collection, Sequence

from edgepitch.exporting.core.ir import Graph, Node
from edgepitch.exporting.core.pass_runner import Pass
from edgepitch.exporting.cpu_int8.chunked_layer_norm import chunk_layer_norms
from edgepitch.exporting.cpu_int8.fourier_conv import Blocks, use_fourier_convs
from edgepitch.exporting.cpu_int8.low_rank import reduce_rank
from edgepitch.exporting.cpu_int8.quantise import quantise_for_cpu
from edgepitch.exporting.cpu_int8.shared_first_conv import share_first_conv
from edgepitch.exporting.cpu_int8.short_output_conv import unfold_short_output_convs
from edgepitch.exporting.passes.annotate_shapes import annotate_conv_sums
from edgepitch.exporting.passes.compact_constants import compact_constants
from edgepitch.exporting.passes.conv1d_to_2d import convert_conv1d_to_2d
from edgepitch.exporting.passes.einsum_to_matmul import einsum_to_matmul
from edgepitch.exporting.passes.opset_lowering import lower_opset
from edgepitch.exporting.passes.simplify import (
    cancel_transposes,
    dense_to_matmul,
    fold_shape_arithmetic,
    fuse_pad_into_conv,
    merge_reshapes,
)
from edgepitch.exporting.passes.single_plane_conv import fold_channels_into_plane
from edgepitch.exporting.passes.tensorrt_lowering import lower_layer_norm
from edgepitch.exporting.precision.calibration import Calibration, calibrate
from edgepitch.exporting.precision.channel_equalisation import equalise_channels
from edgepitch.exporting.precision.fp16 import convert_to_fp16
from edgepitch.exporting.precision.int8_tensorrt import insert_qdq
from edgepitch.exporting.precision.pinning import pin_spectrum_and_decoding
from edgepitch.inference.plain import Call

#: Only for a user's own network, before ``COMMON``.
FOREIGN: Sequence[Pass] = (
    fold_shape_arithmetic,
    lower_opset,
    einsum_to_matmul,
    fold_shape_arithmetic,
    pin_spectrum_and_decoding,
)

COMMON: Sequence[Pass] = (
    fold_shape_arithmetic,
    fuse_pad_into_conv,
    dense_to_matmul,
    merge_reshapes,
    convert_conv1d_to_2d,
)

#: The end of every list whose file TensorRT reads.
PORTABLE: Sequence[Pass] = (
    lower_layer_norm,
    compact_constants,
    annotate_conv_sums,
)

FP32: Sequence[Pass] = (
    fold_channels_into_plane,
    *PORTABLE,
)


def fp16(calibration: Calibration, float_layers: Collection[str]) -> list[Pass]:
    """For ``<stem>.fp16.onnx``."""
    return [
        partial(convert_to_fp16, calibration=calibration, float_layers=float_layers),
        *PORTABLE,
    ]


def before_int8(calls: Sequence[Call]) -> list[Pass]:
    """For both INT8 files, once, before their ranges are calibrated."""
    return [
        partial(equalise_channels, calls=calls),
    ]


def int8(calibration: Calibration, float_layers: Collection[str]) -> list[Pass]:
    """For ``<stem>.int8.onnx``, which TensorRT reads."""
    return [
        partial(insert_qdq, calibration=calibration, float_layers=float_layers),
        *PORTABLE,
    ]


def int8_cpu(calibration: Calibration, float_layers: Collection[str]) -> list[Pass]:
    """For ``<stem>.int8-cpu.onnx``, which ONNX Runtime reads."""
    return [
        partial(quantise_for_cpu, calibration=calibration, float_layers=float_layers),
        cancel_transposes,
        compact_constants,
    ]


def int8_cpu_long_kernels(
    plans: dict[Node, Blocks], calls: Sequence[Call], float_layers: Collection[str], *, low_rank: bool
) -> list[Pass]:
    """Tried first for ``<stem>.int8-cpu.onnx``, where ``plans`` holds convolutions long enough to gain by it."""

    def calibrate_and_quantise(graph: Graph) -> Graph:
        return quantise_for_cpu(graph, calibrate(graph, calls), float_layers)

    return [
        partial(use_fourier_convs, plans=plans),
        *([partial(reduce_rank, calls=calls, float_layers=float_layers)] if low_rank else []),
        partial(unfold_short_output_convs, float_layers=float_layers),
        partial(share_first_conv, float_layers=float_layers),
        calibrate_and_quantise,
        cancel_transposes,
        chunk_layer_norms,
        compact_constants,
    ]
