"""``edgepitch build``."""

from __future__ import annotations

from pathlib import Path
from typing import Optional

import typer

from edgepitch.engines import Engine, build
from edgepitch.engines.layers import summary


def command(
    model: Optional[Path] = typer.Argument(None, help="An ONNX file from `export`. Default: the device's whole plan."),
    device: str = typer.Option("auto", help="auto, cuda, agx-orin, orin-nx or orin-nano."),
    batch: Optional[int] = typer.Option(None, help="The most new frames in a call. Default: the plan's, 128."),
    force: bool = typer.Option(False, "--force", help="Build again even if the cache holds the engine."),
) -> None:
    """Build, verify and cache a TensorRT engine."""
    print("\n\n".join(map(_report, build(model, device=device, batch=batch, force=force))))


def _report(engine: Engine) -> str:
    key, agreement = engine.key, engine.agreement
    return (
        f"{engine.path}\n"
        f"  built for  TensorRT {key.tensorrt}, {key.module}, {key.sm_count} SMs\n"
        f"  frames     {' and '.join(f'{shortest} to {longest}' for shortest, longest in key.profiles)}\n"
        f"  layers     {summary(engine.layers)}\n"
        f"  agreement  {agreement.cents:.2f} cents and {agreement.confidence:.4f} in confidence from ONNX Runtime "
        "(95th percentile)\n"
        f"  log        {engine.log}"
    )
