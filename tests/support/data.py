"""Answers recorded from k3s's own code and from a running k3s."""

import json
from pathlib import Path

DATA = Path(__file__).resolve().parents[1] / "data"
VECTORS, LAYOUTS, HTTP = (json.loads((DATA / f"{name}.json").read_text()) for name in ("vectors", "layouts", "http"))
