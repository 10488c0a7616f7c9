"""What the tests of both pages share: Chromium's microphone, and ways to read the display."""

import os
from pathlib import Path

import numpy as np

MICROPHONE_RATE = 48_000
#: The microphone repeats these, a second of each.
NOTES = {"A3": (57, 0), "C♯4": (61, 30), "E3": (52, -15)}

SIZES = {"phone": {"width": 360, "height": 640}, "desktop": {"width": 1280, "height": 800}}
NOTE_READINGS = """() => {
    window.readings = {};
    const text = (id) => document.getElementById(id).textContent;
    new MutationObserver(() => (readings[text("note")] ??= []).push(
        [text("hertz"), text("cents"), document.getElementById("needle").style.rotate].map(parseFloat)
    )).observe(document.getElementById("note"), { childList: true });
}"""
CONTOUR_COLUMNS = """() => {
    const canvas = document.getElementById("contour"), { width, height } = canvas;
    const pixels = canvas.getContext("2d").getImageData(0, 0, width, height).data, columns = new Set();
    for (let at = 0; at < pixels.length; at += 4) {
        if (pixels[at + 2] === 255 && pixels[at] < 120) columns.add(at / 4 % width);
    }
    return columns.size;
}"""
KEEP_THE_TRACK = """
    const open = navigator.mediaDevices.getUserMedia.bind(navigator.mediaDevices);
    navigator.mediaDevices.getUserMedia = async (wanted) => {
        const stream = await open(wanted);
        [window.track] = stream.getTracks();
        return stream;
    };
    AudioContext = class extends AudioContext {
        constructor() { super({ sampleRate: 44100 }); window.sound = this; }
    };"""
SMALLEST_TEXT = """() => Math.min(...[...document.querySelectorAll("#dial text")].map((label) =>
    parseFloat(getComputedStyle(label).fontSize) * Math.hypot(label.getScreenCTM().a, label.getScreenCTM().b)))"""


def tone(key, cents):
    phase = 2 * np.pi * 440 * 2 ** ((key + cents / 100 - 69) / 12) * np.arange(MICROPHONE_RATE) / MICROPHONE_RATE
    return sum(0.2 / harmonic * np.sin(harmonic * phase) for harmonic in range(1, 7))


def assert_fits(page, name):
    """Set SCREENSHOTS to a folder to see it."""
    assert page.evaluate(SMALLEST_TEXT) >= 12 and page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder, f"{name}.png"))
