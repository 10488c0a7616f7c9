from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest

from edgepitch.networks.registry import create_network
from edgepitch.synthesis import LabelledAudio
from edgepitch.training.batches import Batches, Echoed
from edgepitch.training.recipe import Run


@pytest.mark.parametrize(("hz", "label"), [(24, 0), (27.5, 27.5), (4186, 4186), (4700, 0), (np.nan, np.nan)])
def test_a_pitch_beyond_the_range_is_taught_as_unvoiced(hz, label):
    scene = LabelledAudio(np.zeros(4800, np.float32), 16000, np.arange(2.0), np.full(2, float(hz)))
    description = create_network("combnet", {"hearing": "full"}).description
    _, labels = Batches(SimpleNamespace(draw=lambda rng: scene), description, Run(batch=1), [0])[0]
    np.testing.assert_allclose(labels, label, rtol=1e-6)


def test_an_echoed_batch_is_made_once_used_as_often_as_asked_and_found_again_on_resuming():
    made = []

    class Numbered:
        def __getitem__(self, index):
            made.append(index)
            return index

    echoed = Echoed(Numbered(), 3)
    used = [echoed[step] for step in range(720)]
    assert made == list(range(240)) and set(Counter(used).values()) == {3}
    assert [Echoed(Numbered(), 3)[step] for step in (130, 500)] == [used[130], used[500]]
