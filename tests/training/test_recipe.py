from pathlib import Path

import pytest

from edgepitch import EdgepitchError
from edgepitch.networks.registry import network_classes
from edgepitch.training.recipe import load_recipe

RECIPES = Path(__file__).parents[2] / "export"


def test_every_network_has_a_recipe_and_every_recipe_loads():
    assert {load_recipe(path).network for path in RECIPES.rglob("*.toml")} == set(network_classes())


def test_a_version_1_recipe_opens_whole(tmp_path):
    path = tmp_path / "old.toml"
    path.write_text(
        'version = 1\nnetwork = "etri"\n[[source]]\nkind = "labelled"\nfolders = ["a"]\nshare = 2\n'
        "[augment]\nnoise = { chance = 0.5, snr_db = [-5, 5] }\n[run]\nsteps = 1e5\n"
    )
    recipe = load_recipe(path)
    assert (recipe.source[0].folders, recipe.source[0].share, recipe.run.steps) == (["a"], 2, 100_000)
    assert (recipe.augment.noise.snr_db, recipe.optimiser.learning_rate, recipe.run.batch) == ((-5, 5), 2e-4, 8)


def test_a_recipe_takes_what_it_lacks_from_those_it_extends(recipe, tmp_path):
    recipe("[[source]]\nkind = 'synthetic-song'")
    (tmp_path / "later").mkdir()
    (tmp_path / "later/second.toml").write_text("extends = '../small.toml'\nseed = 4\nrun.steps = 7")
    (tmp_path / "later/third.toml").write_text("extends = 'second.toml'\nseed = 5\n[[source]]\nkind = 'synthetic-hum'")
    third = load_recipe(tmp_path / "later/third.toml")
    assert third == load_recipe(recipe("[[source]]\nkind = 'synthetic-hum'", seed=5, steps=7))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_recipe_saved_on_windows_reads_the_same(recipe, tmp_path, encoding):
    (tmp_path / "windows.toml").write_bytes(recipe().read_text().replace("\n", "\r\n").encode(encoding))
    assert load_recipe(tmp_path / "windows.toml") == load_recipe(recipe())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('network = "etri"\n[optimiser]\nlearning_rat = 1', r"\[optimiser\].*Did you mean 'learning_rate'"),
        ('network = "etri"\n[optimizer]', "Did you mean 'optimiser'"),
        ('network = "etri"\n[run]\nsteps = "many"', "run.steps .* whole number"),
        ('network = "etri"\n[run]\nbatch = true', "run.batch .* whole number"),
        ('network = "etri"\n[augment]\nroom = 40', "augment.room is 40.* between 0 and 1"),
        ('network = "etri"\n[augment]\ngain_db = [1]', "Give 2 numbers"),
        ('network = "etri"\n[augment]\ngain_db = [0, -20]', "lower .* first"),
        ('network = "etri"\n[optimiser]\nbetas = [0.9, 1.5]', "betas"),
        ('network = "etri"\n[[source]]\nkind = "labeled"', "Did you mean 'labelled'"),
        ('network = "etri"\n[[source]]\nkind = "agreed"', "Add folders"),
        ('network = "etri"\nsource = []', "source"),
        ('network = "etri"\n[data]\ntrackers = ["dio"]', "two or more"),
        ('network = "etri"\n\nseed = 0,5', "line 3.*decimal points"),
        ('network = "etri"\nversion = 2', "Upgrade"),
        ('extends = "wrong.toml"', "extends itself"),
        ('extends = ["first.toml"]', "extends is not a file"),
        ('extends = "absent.toml"', "absent.toml"),
        ("seed = 1", "'network' is missing"),
        ('network = "etri"\n[source]\nkind = "synthetic-song"', r"Write \[\[source]]"),
        pytest.param("seed = " + "9" * 400, "seed is too large", id="400 digits"),
        pytest.param("seed = " + "9" * 5000, "TOML", id="5000 digits"),
        pytest.param("seed = " + "[" * 3000, "not valid TOML", id="deep nesting"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(tmp_path, text, message):
    (tmp_path / "wrong.toml").write_text(text)
    with pytest.raises(EdgepitchError, match=message):
        load_recipe(tmp_path / "wrong.toml")
