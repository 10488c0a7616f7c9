"""Holding a weakly typed build, the only kind that TensorRT 8 has, to the types in the graph.

Such a build uses FP16 and INT8 only when a flag allows it, and the FP16 flag frees it to lower every layer.
"""

from __future__ import annotations

from typing import Any


def follow_graph_types(trt: Any, network: Any, config: Any, constraints: Any) -> None:
    """``constraints`` is the builder flag that says how firmly the FP32 layers are pinned."""
    layers = [network.get_layer(index) for index in range(network.num_layers)]
    if any(layer.type == trt.LayerType.QUANTIZE for layer in layers):
        config.set_flag(trt.BuilderFlag.INT8)
    # Inputs are FP32, so without such a cast nothing computes in FP16.
    if not any(_is_cast(trt, layer) and layer.get_output_type(0) == trt.float16 for layer in layers):
        return
    halves = _half_tensors(trt, layers)
    config.set_flag(trt.BuilderFlag.FP16)
    config.set_flag(constraints)
    quantisers = (trt.LayerType.QUANTIZE, trt.LayerType.DEQUANTIZE)
    for layer in layers:
        if layer.type in quantisers or _is_cast(trt, layer):
            continue
        for index, tensor in enumerate(_outputs(layer)):
            # Layers that compute shapes, indices or masks refuse a floating-point precision.
            if tensor.dtype == trt.float32 and not tensor.is_shape_tensor and tensor.name not in halves:
                layer.precision = trt.float32
                layer.set_output_type(index, trt.float32)


def _half_tensors(trt: Any, layers: list[Any]) -> set[str]:
    """What the graph holds in FP16. Only casts and constants are sure to state that, so it is traced from them."""
    halves: set[str] = set()
    for layer in layers:
        if _is_cast(trt, layer):
            half = layer.get_output_type(0) == trt.float16
        elif layer.type == trt.LayerType.CONSTANT:
            half = layer.get_output(0).dtype == trt.float16
        else:
            inputs = map(layer.get_input, range(layer.num_inputs))
            half = any(tensor is not None and tensor.name in halves for tensor in inputs)
        if half:
            halves.update(tensor.name for tensor in _outputs(layer) if tensor.dtype in (trt.float16, trt.float32))
    return halves


def _is_cast(trt: Any, layer: Any) -> bool:
    # 8.5 has no cast layer: its parser gives an identity layer an output type.
    return layer.type.name == "CAST" or (layer.type == trt.LayerType.IDENTITY and layer.output_type_is_set(0))


def _outputs(layer: Any) -> list[Any]:
    return [layer.get_output(index) for index in range(layer.num_outputs)]
