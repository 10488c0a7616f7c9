import numpy as np
import pytest

from edgepitch.exporting.passes.einsum_to_matmul import einsum_to_matmul
from tests.exporting.hand_made import graph_of, integers, ops, random, rewritten

SIZES = {"a": 2, "b": 4, "c": 8, "d": 3, "E": 5}


def einsum(equation):
    """The first operand is the features, as ``fabc``, and each other one a constant."""
    others = [random(*map(SIZES.get, term.strip("."))) for term in equation.partition("->")[0].split(",")[1:]]
    return graph_of(
        lambda op, x: op("Einsum", op("Reshape", x, integers(-1, 2, 4, 8)), *others, equation=equation.encode())
    )


@pytest.mark.parametrize("equation", ["...c,cE->...E", "...bc,dcb", "fabc,ac,cd->fdb", "fabc->fca", "fabc,d->fdabc"])
def test_an_equation_gives_the_same_without_einsum(equation):
    assert "Einsum" not in ops(rewritten(einsum(equation), einsum_to_matmul))


def test_random_equations_give_the_same():
    rng = np.random.default_rng(0)
    for _ in range(40):
        other = "".join(rng.permutation(list(SIZES))[: rng.integers(1, 5)])
        kept = "".join(rng.permutation(sorted({*"abc", *other}))[: rng.integers(1, 4)])
        assert "Einsum" not in ops(rewritten(einsum(f"fabc,{other}->f{kept}"), einsum_to_matmul))


def test_a_diagonal_stays():
    assert "Einsum" in ops(rewritten(einsum("fabc,cc->fab"), einsum_to_matmul))
