import numpy as np
import pytest

from edgepitch.exporting.checks.tensorrt_rules import violations
from edgepitch.exporting.passes.opset_lowering import lower_opset
from tests.exporting.hand_made import graph_of, integers, ops, random, rewritten


def maps(op, x):
    return op("Reshape", x, integers(-1, 4, 16))


def signals(op, x):
    return op("Unsqueeze", x, integers(2))


CASES = {
    "CastLike": (19, lambda op, x: op("CastLike", op("Greater", x, 0.0), x)),
    "Clip": (13, lambda op, x: op("Clip", x, op("ReduceMean", x, keepdims=0), 0.5)),
    "DFT": (17, lambda op, x: op("DFT", signals(op, x), np.array(100), axis=1, onesided=1)),
    "DFT of all bins": (20, lambda op, x: op("DFT", op("Reshape", x, integers(-1, 16, 4, 1)), "", np.array(1))),
    "Dropout": (13, lambda op, x: op("Relu", op("Dropout", x))),
    "Gelu": (20, lambda op, x: op("Gelu", op("Gelu", x), approximate=b"tanh")),
    "Gemm": (13, lambda op, x: op("Gemm", x, random(8, 64), random(8), alpha=0.5, beta=2.0, transB=1)),
    "GroupNormalization": (21, lambda op, x: op("GroupNormalization", maps(op, x), random(4), random(4), num_groups=2)),
    "IsInf": (20, lambda op, x: op("Cast", op("IsInf", op("Log", op("Relu", x))), to=1)),
    "Mish": (18, lambda op, x: op("Mish", x)),
    "RMSNormalization": (23, lambda op, x: op("RMSNormalization", maps(op, x), random(4, 16), axis=1, epsilon=0.1)),
    "STFT": (17, lambda op, x: op("STFT", signals(op, x), np.array(8), random(16))),
    "Swish": (24, lambda op, x: op("Swish", x, alpha=2.0)),
    "four axes of Trilu": (
        14,
        lambda op, x: op("Trilu", op("Reshape", x, integers(-1, 2, 4, 8)), np.array(1), upper=0),
    ),
    "axes of a mean": (18, lambda op, x: op("ReduceMean", maps(op, x), integers(1), noop_with_empty_axes=0)),
    "axes of a pad": (18, lambda op, x: op("Pad", maps(op, x), integers(1, 2), "", integers(-1), mode=b"reflect")),
    "same padding": (13, lambda op, x: op("Conv", maps(op, x), random(2, 4, 5), strides=[2], auto_pad=b"SAME_UPPER")),
}


@pytest.mark.parametrize("case", CASES)
def test_the_result_is_the_same_and_tensorrt_can_read_it(case):
    opset, write = CASES[case]
    lowered = rewritten(graph_of(write, opset), lower_opset)
    assert case.split()[0] not in ops(lowered) and violations(lowered.to_model()) == []
    assert not any("auto_pad" in node.attributes for node in lowered.nodes)
