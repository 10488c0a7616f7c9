"""How many neighbouring frames a network needs, found by changing them and seeing which scores move.

Tracking runs a recording in calls of bounded length, each with that context. Where no length is enough, as with
attention, a recurrent layer or a statistic of the whole clip, a length is chosen and its cost is measured.
"""

from __future__ import annotations

import dataclasses
from typing import Callable, NamedTuple

import numpy as np

from edgepitch.description import Context, ModelDescription
from edgepitch.exporting.checks.parity import Parity, compare_scores
from edgepitch.exporting.core.sample_audio import CALIBRATION_SEED, synthetic_audio
from edgepitch.exporting.custom.black_box import RunError
from edgepitch.exporting.custom.spec import Spec
from edgepitch.inference.framing import Batcher
from edgepitch.inference.plain import features_of
from edgepitch.units import CENTS_ALLOWED

#: From ``[frames, width]`` of features to a row of scores for each frame, all in one call.
Score = Callable[[np.ndarray], np.ndarray]

#: A network that reaches further than this each way counts as unbounded.
_BOUNDED_SECONDS = 1.5
_CHOICES_SECONDS = (0.16, 0.32, 0.64, 1.28, 2.56)
_WHOLE_CLIP_SECONDS, _QUIETEST = 8, 0.1
_BATCH = 64
_STRIDES = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 32, 64)
#: A change in the scores below this share of their spread is rounding.
_UNMOVED = 1e-4
#: A length is enough once it costs under this many cents, or with no confident frames this score error.
_ENOUGH_CENTS, _ENOUGH_SCORE_ERROR = 1.0, 0.005
#: It must also change the voicing of no more than the first of these shares of the frames. The second earns a warning.
_ENOUGH_FLIPS, _TOO_MANY_FLIPS = 0.002, 0.01


class FoundContext(NamedTuple):
    """``cost`` compares calls of this context with one call of the whole clip. It is None where they are the same."""

    context: Context
    bounded: bool
    cost: Parity | None
    #: Whether the network hears beyond the context.
    is_cut: bool = False


def find_context(
    score: Score, description: ModelDescription, spec: Spec, length: int, recorded: np.ndarray | None
) -> FoundContext:
    """``length`` is a number of frames on which the network is known to run. ``recorded`` is the user's audio."""

    def features(frames: int) -> np.ndarray:
        frames = -(-frames // length) * length
        audio = synthetic_audio(frames * spec.hop, spec.sample_rate, CALIBRATION_SEED)
        return np.resize(features_of(description, audio), (frames, *description.front_end.shape))

    step = next((step for step in _STRIDES if _runs(score, features(2 * length)[: length + step])), length)
    limit = spec.frames_in(_BOUNDED_SECONDS)
    reach = _reach(score, features(length), length // 2 - 8)
    if None in reach:
        reach = _reach(score, features(2 * limit + 16), limit)
    margin = max(limit if side is None else side for side in reach)
    multiple, shift_invariant = _stride(score, features(2 * margin + 128), step, margin)
    # How far a strided network reaches depends on where in a stride the frame lies.
    past, future = (side and side + multiple - 1 for side in reach)
    if spec.context is not None:
        past = future = spec.frames_in(spec.context)
    if spec.look_ahead is not None:
        future = spec.frames_in(spec.look_ahead)
    shortest = next(
        (count for count in range(multiple, length, multiple) if _runs(score, features(length)[:count])), length
    )
    bounded = None not in reach and shift_invariant  # a positional encoding reaches back to the clip's start

    def context(seconds: float) -> Context:
        before, after = (spec.frames_in(seconds) if side is None else side for side in (past, future))
        return Context(before, after, multiple, shortest)

    if bounded and ((spec.context, spec.look_ahead) == (None, None) or reach == (past, future) == (0, 0)):
        return FoundContext(context(0), bounded, None)
    clips = {"whole clip": features(spec.frames_in(max(_WHOLE_CLIP_SECONDS, 3 * (spec.context or 0))))}
    # Real recordings have loud passages and quiet ones, which matters to a network that scales by the whole clip.
    levels = np.geomspace(1, _QUIETEST, len(clips["whole clip"]), dtype=np.float32)
    clips["fading clip"] = clips["whole clip"] * levels[:, None]
    if recorded is not None:
        frames = features_of(description, recorded)[: len(clips["whole clip"])]
        clips["your recordings"] = np.resize(frames, (-(-len(frames) // length) * length, frames.shape[1]))
    wholes, tried = {name: score(clip) for name, clip in clips.items()}, []
    for choice in dict.fromkeys(map(context, _CHOICES_SECONDS)):
        costs = [
            compare_scores(description, name, wholes[name], _in_calls(score, clip, choice), "fp32")
            for name, clip in clips.items()
        ]
        is_cut = not bounded or choice.past < (reach[0] or 0) or choice.future < (reach[1] or 0)
        tried.append(max((FoundContext(choice, bounded, cost, is_cut) for cost in costs), key=_harm))
        if _harm(tried[-1]) <= 1:
            break
    # A longer context slows tracking and delays a live result, so it must earn its place.
    return next(each for each in tried if _harm(each) <= max(1, 1.25 * min(map(_harm, tried))))


def context_warnings(cost: Parity | None) -> list[str]:
    """A warning if the context that was chosen costs more than INT8 may, in pitch or in voicing."""
    harms = []
    if cost and (cost.error_cents or 0) > CENTS_ALLOWED["int8"]:
        harms.append(f"2% of confident frames move by over {cost.error_cents:.0f} cents")
    if cost and cost.voicing_flips > _TOO_MANY_FLIPS * cost.frames:
        harms.append(f"{cost.voicing_flips / cost.frames:.0%} of frames change their voicing")
    if not harms:
        return []
    return [f"With this context, {' and '.join(harms)} against a whole clip. A longer context may help."]


def with_shortest_call(description: ModelDescription, works: Callable[[int], bool], longest: int) -> ModelDescription:
    """Raise the minimum until ``works`` holds. A traced graph keeps none of its network's cases for short clips."""
    context = description.context
    frames = context.padded(1)
    while frames < longest and not works(frames):
        frames = context.padded(frames + 1 + frames // 2)
    return dataclasses.replace(description, context=dataclasses.replace(context, minimum=min(frames, longest)))


def _runs(score: Score, features: np.ndarray) -> bool:
    try:
        score(features)
    except RunError:
        return False
    return True


def _reach(score: Score, features: np.ndarray, limit: int) -> tuple[int | None, int | None]:
    """The frames before and after a frame that its scores depend on, or None for more than ``limit``."""
    scores, middle = score(features), len(features) // 2
    noise = np.random.default_rng(1).uniform(-0.9, 0.9, features.shape).astype(np.float32)

    def moved(changed: np.ndarray) -> np.ndarray:
        return np.flatnonzero(~(np.abs(score(changed) - scores).max(axis=1) <= _UNMOVED * scores.std()))

    past = moved(np.vstack((noise[:middle], features[middle:]))).max(initial=middle - 1) - (middle - 1)
    future = middle - moved(np.vstack((features[:middle], noise[middle:]))).min(initial=middle)
    return (int(past) if past <= limit else None), (int(future) if future <= limit else None)


def _stride(score: Score, features: np.ndarray, step: int, margin: int) -> tuple[int, bool]:
    """The least shift that only shifts the scores, as with pooling along time, and whether it is exact."""
    scores, inside = score(features), slice(margin + _STRIDES[-1], len(features) - margin)
    errors = {}
    for shift in (shift for shift in _STRIDES if shift % step == 0):
        shifted = score(features[shift:])[inside.start - shift : inside.stop - shift]
        errors[shift] = np.sqrt(np.mean((shifted - scores[inside]) ** 2))
        if errors[shift] <= 10 * _UNMOVED * scores.std():
            return shift, True
    return next((shift for shift, error in errors.items() if error <= 3 * min(errors.values())), step), False


def _in_calls(score: Score, features: np.ndarray, context: Context) -> np.ndarray:
    batcher = Batcher(context, _BATCH)
    return np.vstack([score(call)[new] for call, new in (*batcher.push(features), *batcher.finish())])


def _harm(found: FoundContext) -> float:
    """The cost, in units of what is negligible."""
    assert found.cost
    cents = found.cost.error_cents
    pitch = found.cost.score_error / _ENOUGH_SCORE_ERROR if cents is None else cents / _ENOUGH_CENTS
    return max(pitch, found.cost.voicing_flips / found.cost.frames / _ENOUGH_FLIPS)
