from edgepitch.exporting.core.pass_runner import run_passes
from tests.exporting.hand_made import graph_of, ops, random


def test_each_pass_gets_a_tidy_graph_with_current_shapes():
    def untidy(graph):
        result = graph.blank()
        result.add("Relu", "features")
        product = result.add("MatMul", result.add("Identity", "features"), result.constant(random(64, 3)))
        result.outputs = [result.add("MatMul", product, result.constant(random(3, 64)))]
        return result

    def watch(graph):
        seen.extend([ops(graph), graph.shapes[graph.nodes[0].output], len(graph.constants)])
        return graph

    seen = []
    run_passes(graph_of(lambda op, x: op("Mul", x, 2.0)), [untidy, watch])
    assert seen == [["MatMul", "MatMul"], (None, 3), 2]
