"""maturin's build backend, with the pagemesh command added to the wheel.

maturin builds either a native module or a program, and the wheel needs both.
"""

import json
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any

import maturin  # type: ignore[import-not-found]

BUILD = Path("build")


def _build_command() -> str:
    words = ["cargo", "build", "--locked", "-p", "pagemesh-cli", "--release"]
    output = subprocess.check_output([*words, "--message-format=json-render-diagnostics"])
    built = (json.loads(line).get("executable") for line in output.splitlines())
    return str(next(path for path in built if path))


def build_wheel(
    wheel_directory: str,
    config_settings: dict[str, Any] | None = None,
    metadata_directory: str | None = None,
) -> str:
    """With $BUILT, takes the command in that folder as it is, and does not optimise the module."""
    if not shutil.which("cargo"):
        raise SystemExit("building pagemesh needs Rust. Install it with rustup, or use a wheel")
    built = os.environ.get("BUILT")
    command = Path(built, "pagemesh") if built else _build_command()
    arguments = ["--profile", "dev" if built else "release"]
    scripts = BUILD / "data" / "scripts"
    scripts.mkdir(parents=True, exist_ok=True)
    try:
        shutil.copy(command, scripts)
        settings = {"maturin.build-args": arguments, **(config_settings or {})}
        return str(maturin.build_wheel(wheel_directory, settings, metadata_directory))
    finally:
        shutil.rmtree(BUILD)
