"""Streams a recording through the export, 20 ms at a time. Usage: python live.py RECORDING"""

import sys

import soundfile

import edgepitch

with soundfile.SoundFile(sys.argv[1]) as recording:
    stream = edgepitch.Tracker("out/causal").stream(recording.samplerate)
    for chunk in recording.blocks(recording.samplerate // 50):
        frames = stream.push(chunk)
        for time, hz in zip(frames.time, frames.f0):
            print(f"{time:.2f} s  {hz:.1f} Hz")
