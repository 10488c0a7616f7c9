import json
from pathlib import Path

from edgepitch.stored import read_toml
from edgepitch.training.recipe import load_recipe
from tests.mutations import refusals, with_one_field_changed


def as_toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(map(as_toml, value))}]" if isinstance(value, list) else json.dumps(value).replace("NaN", "nan")


def test_a_recipe_with_one_field_changed_loads_or_is_refused(tmp_path):
    def read(table):
        (tmp_path / "changed.toml").write_text("".join(f"{key} = {as_toml(item)}\n" for key, item in table.items()))
        load_recipe(tmp_path / "changed.toml")

    valid = read_toml(Path(__file__).parents[1] / "released" / "first" / "combnet.toml", "recipe", "train")
    assert refusals(read, [valid]) == 0
    assert refusals(read, with_one_field_changed(valid, 500)) > 250
