import pytest
import torch

from edgepitch import EdgepitchError
from edgepitch.networks.registry import create_network


@pytest.mark.parametrize("hearing", ["wide", "narrow", "full"])
def test_stepping_with_carried_state_gives_what_training_sees(hearing):
    torch.manual_seed(0)
    network = create_network("combnet", {"hearing": hearing, "late": [[3, 1], [8, 12], [1, 1]]}).eval()
    torch.nn.init.normal_(network.memory.gain.weight)
    torch.nn.init.normal_(network.stem.place)
    features = torch.rand(20, *network.description.front_end.shape)
    state, stepped = [torch.zeros(shape) for shape in network.description.state], []
    with torch.no_grad():
        for part in features.split([1, 3, 16]):
            scores, *state = network.step(part, *state)
            stepped.append(scores)
    torch.testing.assert_close(torch.cat(stepped), network.train()(features[None])[0], atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    "settings", [{"channels": "8"}, {"memory": -1}, {"early": [1]}, {"late": []}, {"late": [[0, 1]]}]
)
def test_an_impossible_setting_is_named(settings):
    with pytest.raises(EdgepitchError, match=f"^{next(iter(settings))} is"):
        create_network("combnet", settings)


def test_an_unknown_hearing_lists_the_known_ones():
    with pytest.raises(EdgepitchError, match="narrow"):
        create_network("combnet", {"hearing": "narow"})


SMALL = {"channels": 8, "memory": 8, "early": [[1, 1]], "late": [[2, 1], [1, 1]]}


@pytest.mark.parametrize(
    "settings",
    [{"early": [[3, 1], [1, 1], [1, 1]]}, {"late": [[2, 1], [6, 4], [1, 1]]}, {"late": [[2, 1], [1, 1], [2, 1]]}],
)
def test_added_blocks_leave_the_scores_as_they_were(settings):
    torch.manual_seed(0)
    network = create_network("combnet", SMALL).eval()
    torch.nn.init.normal_(network.memory.shift.weight)
    grown, features = network.grown(settings).eval(), torch.rand(2, 20, *network.description.front_end.shape)
    assert grown.description == create_network("combnet", {**SMALL, **settings}).description
    torch.testing.assert_close(grown(features), network(features))


@pytest.mark.parametrize(
    "settings", [{"channels": 16}, {"late": [[2, 1]]}, {"late": [[1, 1], [2, 1]]}, {"late": [[4, 1], [2, 1], [1, 1]]}]
)
def test_it_does_not_grow_where_the_scores_would_change(settings):
    assert create_network("combnet", SMALL).grown(settings) is None


def test_it_does_not_grow_by_an_unknown_setting():
    assert create_network("combnet", SMALL).grown({"depth": 3}) is None
