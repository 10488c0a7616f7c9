import json

import pytest

from edgepitch import jetson
from edgepitch.backends.plans import Plan, load_plan, read_plan
from edgepitch.errors import EdgepitchError
from edgepitch.inference.profiles import DEFAULT_BATCH
from edgepitch.model_files.names import bundled_model
from tests.mutations import refusals, with_one_field_changed

VERSION_1 = '{"version": 1, "models": ["/models/etri"], "precisions": ["fp16"], "batch": 64, "workspace_mib": 256}'


@pytest.mark.parametrize("target", sorted(set(jetson.DEVICES) - {"auto", "cpu"}))
def test_every_gpu_has_a_plan_whose_engines_a_default_tracker_uses(target):
    plan = load_plan(target)
    assert plan.files() == [*map(bundled_model, ("fp16", "int8")), bundled_model()]
    assert plan.batch == DEFAULT_BATCH


def test_a_version_1_plan_opens(tmp_path):
    (tmp_path / "plan.json").write_text(VERSION_1)
    plan = read_plan(tmp_path / "plan.json")
    assert plan == Plan(("/models/etri",), ("fp16",), 64, 256)
    assert [path.as_posix() for path in plan.files()] == ["/models/etri.fp16.onnx"]


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        (": 1,", ": 2,", "Upgrade"),
        ("batch", "bach", "bach"),
        ("64", "0", "batch is 0"),
        ('["fp16"]', '"fp16"', "precisions is"),
    ],
)
def test_a_faulty_plan_is_refused(tmp_path, right, wrong, message):
    (tmp_path / "plan.json").write_text(VERSION_1.replace(right, wrong))
    with pytest.raises(EdgepitchError, match=message):
        read_plan(tmp_path / "plan.json")


def test_a_plan_with_any_field_changed_is_usable_or_refused(tmp_path):
    def use(fields):
        (tmp_path / "plan.json").write_text(json.dumps(fields))
        plan = read_plan(tmp_path / "plan.json")
        assert plan.files() and 1 <= plan.batch <= 2**16 and 1 <= plan.workspace_mib <= 2**20

    assert refusals(use, with_one_field_changed(json.loads(VERSION_1))) > 100
