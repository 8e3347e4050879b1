"""The `gec audit prove` command."""

from typer import Typer

app = Typer()
