import pytest

pytest.importorskip("torch")

SMALL = """
network = "combnet"
seed = 3
[settings]
channels = 8
memory = 8
early = [[1, 1]]
late = [[1, 1]]
[optimiser]
name = "soap"
learning_rate = 0.01
betas = [0.9, 0.95]
[run]
steps = 4
batch = 2
clip_seconds = 0.5
validate_every = 2
validation_batches = 2
mixed_precision = false
"""


@pytest.fixture
def recipe(tmp_path):
    """Write a small recipe, with lines added or replaced."""

    def write(added="", **replaced):
        lines = (line.split(" = ") for line in SMALL.splitlines())
        text = "\n".join(
            " = ".join([key, str(replaced[key])] if key in replaced else [key, *rest]) for key, *rest in lines
        )
        path = tmp_path / "small.toml"
        path.write_text(f"{text}\n{added}")
        return path

    return write
