"""The console's page, style and scripts, which a browser gets as they are."""

from pathlib import Path

FOLDER = Path(__file__).parent
