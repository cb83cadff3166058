"""Where the checkout and its build products are."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
EXTENSION = ROOT / "dist" / "lib" / "graft.so"
CLI = ROOT / "dist" / "bin" / "graft"
AZURITE = ROOT / ".venv" / "azurite" / "node_modules" / ".bin" / "azurite-blob"
VENV = ROOT / ".venv"
WEED = VENV / "seaweedfs" / "bin" / "weed"
STORES = VENV / "stores" / "bin"
