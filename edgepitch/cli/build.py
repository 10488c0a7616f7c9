"""``edgepitch build``."""

from __future__ import annotations

from pathlib import Path
from typing import Optional

import typer

from edgepitch.engines import Engine, build
from edgepitch.engines.layers import summary
from edgepitch.runtime.gpu.profiles import CallSizes


def command(
    model: Optional[Path] = typer.Argument(None, help="An ONNX file from `export`. Default: the device's whole plan."),
    device: str = typer.Option("auto", help="auto, cuda, agx-orin, orin-nx or orin-nano."),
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
        f"  {_calls(key.profiles)}\n"
        f"  layers     {summary(engine.layers)}\n"
        f"  agreement  {agreement.cents:.2f} cents and {agreement.confidence:.4f} in confidence from ONNX Runtime "
        "(95th percentile)\n"
        f"  log        {engine.log}"
    )


def _calls(profiles: tuple[tuple[int, ...], ...]) -> str:
    if len(profiles[0]) == len(CallSizes._fields):
        return f"audio      {CallSizes(*profiles[0])}"
    return f"frames     {' and '.join(f'{shortest} to {longest}' for shortest, longest in profiles)}"
