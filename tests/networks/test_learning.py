"""Each network, with its own front end, loss and decoder, learns the pitch of tones that it has not heard."""

import numpy as np
import pytest
import torch

from edgepitch.frontends import create_front_end
from edgepitch.inference.decoding import Decoder
from edgepitch.inference.framing import frames_of
from edgepitch.synthesis import harmonic_tone
from edgepitch.units import cents_between
from tests.backends.running import session_of, torch_backend
from tests.networks.small import slow_but, small_network

#: Pitches are spread evenly over two octaves, so a guess lands within 50 cents once in 24.
CHANCE = 1 / 24
#: Linear prediction would remove a few harmonics entirely, and leave the CNN-LSTM nothing.
HARMONICS = np.arange(1, 73)
#: Steps, clips per step, frames per clip and learning rate, where the first entry's do not suit.
SCHEDULES = {
    None: (200, 16, 1, 3e-3),
    "etri": (250, 16, 1, 1e-3),
    "fcnf0++": (250, 16, 1, 1e-3),
    "harmof0": (60, 8, 3, 1e-2),
    "mf-pam": (500, 16, 8, 5e-3),
    "mf-pam-s": (500, 16, 8, 5e-3),
    "cnn-lstm": (1200, 16, 1, 1e-2),
}


def tones(description, count, frames, seed):
    """Features and pitches of steady tones, each with a timbre, phase and a level of its own."""
    rng, framing = np.random.default_rng(seed), description.framing
    pitches = 110 * 2 ** rng.uniform(0, 2, count)
    length = framing.window + (frames - 1) * framing.hop
    features = []
    for hz in pitches:
        amplitudes = rng.uniform(0.1, 0.3) * rng.uniform(0.8, 1, len(HARMONICS)) / HARMONICS ** rng.uniform(1, 1.5)
        samples = harmonic_tone(np.full(length, hz), framing.sample_rate, amplitudes, rng.uniform() * HARMONICS)
        samples += rng.normal(0, 1e-4, length).astype(np.float32)
        features.append(create_front_end(description)(frames_of(samples, framing)))
    return np.stack(features), pitches


def train_briefly(network, steps, clips, frames, learning_rate):
    features, pitches = (torch.tensor(each).float() for each in tones(network.description, 1000, frames, seed=0))
    optimiser = torch.optim.Adam(network.parameters(), learning_rate, betas=(0.9, 0.95))
    for step, batch in enumerate(torch.randint(len(pitches), (steps, clips))):
        optimiser.param_groups[0]["lr"] = learning_rate * min(1, (step + 1) / 20, 3 * (1 - step / steps))
        optimiser.zero_grad()
        network.loss(network(features[batch]), pitches[batch, None].expand(-1, frames)).backward()
        optimiser.step()


def raw_pitch_accuracy(network, frames):
    features, pitches = tones(network.description, 100, frames, seed=1)
    session, decode = session_of(torch_backend(network)), Decoder(network.description)
    estimates = np.stack([decode(session.run(clip)["scores"]).frequency for clip in features])
    return (np.abs(cents_between(estimates, pitches[:, None])) < 50).mean()


@pytest.mark.parametrize("name", slow_but("harmof0"))
def test_a_short_run_takes_accuracy_far_above_chance(name):
    network = small_network(name)
    steps, clips, frames, learning_rate = SCHEDULES.get(name, SCHEDULES[None])
    train_briefly(network, steps, clips, frames, learning_rate)
    assert raw_pitch_accuracy(network, frames) > 8 * CHANCE
