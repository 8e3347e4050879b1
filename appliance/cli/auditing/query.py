"""The `gec audit query` command."""

from typer import Typer

app = Typer()
