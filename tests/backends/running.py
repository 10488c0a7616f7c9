"""Short ways to run a network or an engine without a tracker."""

import numpy as np

from edgepitch.backends.backend import Backend, Use
from edgepitch.inference.decoding import Decoder, Estimates
from edgepitch.inference.plain import PlainPipeline


def torch_backend(network, batch=128):
    from edgepitch.backends.pytorch.runner import TorchRunner

    return Backend(None, [TorchRunner(network)], batch)


def session_of(backend, use=Use.FILE, streams=1, scores=False):
    route = backend.route(use, streams)
    return route.runner.session(route.profiles, streams, scores=scores)


def scores_in_torch(network, features):
    return session_of(torch_backend(network)).run(features)["scores"]


def estimate(backend, samples):
    """A whole recording through a plain graph."""
    pipeline = PlainPipeline(backend.route(Use.FILE), Decoder(backend.description))
    parts = [*pipeline.feed([samples]), *pipeline.finish(1 + len(samples) // backend.description.framing.hop)]
    return Estimates(*map(np.concatenate, zip(*parts)))


def runner_with_engines(model, profiles, *, capture=True):
    """A TensorRT runner whose engines are compiled in this process, and not verified."""
    from edgepitch.backends.tensorrt.compiler import Compiler
    from edgepitch.backends.tensorrt.library import load_tensorrt
    from edgepitch.backends.tensorrt.runner import TensorRTRunner

    runner = TensorRTRunner(model)
    for profile in profiles:
        runner.add_engine(profile, Compiler(load_tensorrt()).compile(model, profile, workspace_mib=64), capture=capture)
    return runner
