"""The command `jaxrb list`."""

from jaxrb.base.display import Table
from jaxrb.cli import options
from jaxrb.cli.output import report


def list_models(as_json: options.Json = False) -> None:
    """List the built-in models. A capital in a name stands for a size of your choice."""
    from jaxrb.model.catalogue.entries import CATALOGUE

    models = [
        {
            "name": model.name,
            "example": model.example_name,
            "horizon": model.example_horizon,
            "description": model.about,
            "source": model.source,
        }
        for model in CATALOGUE
    ]
    rows = [
        (model.name, model.about + (f" Try {model.example_name}." if model.sizes else ""), model.source)
        for model in CATALOGUE
    ]
    report({"models": models}, as_json, Table(rows, ("name", "model", "source")), width=190)
