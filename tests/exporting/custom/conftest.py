import warnings

import pytest

import edgepitch


@pytest.fixture
def export(brief, tmp_path):
    """Export on little audio, by default in FP32 alone. The report holds the warnings."""

    def run(model, spec, precision="fp32", **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", edgepitch.EdgepitchWarning)
            return edgepitch.export(model, tmp_path / "out", spec=spec, precision=precision, **options)

    return run
