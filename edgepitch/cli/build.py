"""``edgepitch build``."""

from __future__ import annotations

from typing import Optional

import typer

from edgepitch.backends.build import Engine, build
from edgepitch.backends.tensorrt.layers import summary
from edgepitch.inference.profiles import Profile
from edgepitch.jetson import DEVICES

GPU_DEVICES = [name for name in DEVICES if name != "cpu"]


def command(
    model: Optional[str] = typer.Argument(
        None, help="An export's stem, folder or file. Default: the device's whole plan."
    ),
    device: str = typer.Option("auto", help=f"One of: {', '.join(GPU_DEVICES)}."),
    batch: Optional[int] = typer.Option(None, help="The most new frames in a call. Default: the plan's, 128."),
    streams: Optional[int] = typer.Option(None, help="Also build the engine for this many live streams together."),
    force: bool = typer.Option(False, "--force", help="Build again even if the cache holds the engine."),
) -> None:
    """Build, verify and cache a model's TensorRT engines."""
    engines = build(model, device=device, batch=batch, streams=streams, force=force)
    print("\n\n".join(_report(each) for engine in engines for each in (engine, *engine.others)))


def _report(engine: Engine) -> str:
    key, agreement = engine.key, engine.agreement
    return (
        f"{engine.path}\n"
        f"  built for  TensorRT {key.tensorrt}, {key.module}, {key.sm_count} SMs\n"
        f"  calls      {Profile.from_limits(key.profiles[0])}\n"
        f"  layers     {summary(engine.layers)}\n"
        f"  agreement  {agreement.cents:.2f} cents and {agreement.confidence:.4f} in confidence from ONNX Runtime "
        "(95th percentile)\n"
        f"  log        {engine.log}"
    )
