"""Trains the network on synthetic glides, and writes causal.pt. Usage: python train.py [STEPS]"""

import sys

import torch
from network import BINS, CENTS, FIRST_HZ, HOP, RATE, Net

CLIPS, SAMPLES, HARMONICS = 32, 16 * HOP, 10


def batch():
    """Harmonic glides in noise, some of them silent, and a bump around each frame's true bin."""
    time, harmonics = torch.arange(SAMPLES) / RATE, torch.arange(1, HARMONICS + 1)[:, None]
    bins = BINS * torch.rand(CLIPS, 1) + 30 * torch.randn(CLIPS, 1) * time
    hz = FIRST_HZ * 2 ** (bins[:, None] * CENTS / 1200) * harmonics
    levels = torch.rand(CLIPS, HARMONICS, 1) / harmonics ** (2 * torch.rand(CLIPS, 1, 1)) * (hz < RATE / 2)
    voiced = torch.rand(CLIPS, 1) < 0.85
    tones = (levels * torch.sin(2 * torch.pi * hz.cumsum(-1) / RATE)).sum(1) * voiced
    noise = torch.randn(CLIPS, SAMPLES) * 10 ** (-4 + 3 * torch.rand(CLIPS, 1)) * (torch.rand(CLIPS, 1) < 0.8)
    bumps = torch.exp(-0.5 * (torch.arange(BINS) - bins[:, ::HOP, None]) ** 2)
    return 0.2 * (tones + noise), bumps * voiced[..., None]


torch.manual_seed(0)
steps, network = int(sys.argv[1]) if len(sys.argv) > 1 else 1500, Net()
optimiser = torch.optim.Adam(network.parameters())
schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, total_steps=steps)
for step in range(steps):
    audio, targets = batch()
    loss = torch.nn.functional.binary_cross_entropy_with_logits(network(audio)[:, :-1], targets)
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()
    if step % 250 == 0:
        print(f"step {step}: loss {loss.item():.4f}")
torch.save(network.state_dict(), "causal.pt")
