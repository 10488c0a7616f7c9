import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from edgepitch.description import Context, Framing
from edgepitch.inference.framing import Batcher, Framer

cuts = st.lists(st.integers(0, 60), max_size=6).map(sorted)


@settings(derandomize=True, deadline=None)
@given(st.integers(0, 60), st.integers(1, 4), st.integers(1, 2), st.integers(0, 7), cuts)
def test_each_frame_is_centred_on_its_own_sample_however_the_audio_is_cut(length, hop, estimates, centre, cuts):
    framer, samples = Framer(Framing(100, hop, 8, centre, estimates)), np.arange(1, length + 1, dtype=np.float32)
    frames = np.concatenate([*map(framer.push, np.split(samples, cuts)), framer.finish(framer.estimates_due)])
    expected = np.append(samples, 0)[:: hop * estimates] if length else []
    np.testing.assert_array_equal(frames[:, centre], expected)


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 60), st.integers(0, 5), st.integers(0, 5), st.integers(1, 3), st.integers(1, 9), cuts)
def test_each_frame_comes_out_once_from_a_legal_call_with_its_context(count, past, future, multiple, batch, cuts):
    context = Context(past, future, multiple, minimum=4)
    batcher, numbers = Batcher(context, batch), np.arange(1, count + 1)
    calls = [call for part in np.split(numbers, cuts) for call in batcher.push(part)] + list(batcher.finish())
    assert np.concatenate([call[new] for call, new in calls]).tolist() == numbers.tolist()
    for call, new in calls:
        assert context.padded(len(call)) == len(call) <= context.longest_call(batch)
        assert (call[0] - 1) % multiple == 0
        assert call[0] <= max(1, call[new][0] - past)
        assert call.max() >= min(count, call[new][-1] + future)
