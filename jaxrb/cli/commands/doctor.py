"""The command `jaxrb doctor`."""

import typer

from jaxrb.base.display import Table
from jaxrb.cli import options
from jaxrb.cli.output import report
from jaxrb.cli.runtime import start_jax


def doctor(as_json: options.Json = False) -> None:
    """Show the versions and devices, check each device's numbers against the CPU's, and time a step."""
    import jax

    platforms = jax.config.values["jax_platforms"]
    if platforms and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")
    start_jax(1)
    from jaxrb.study.doctor import diagnose

    try:
        jax.devices()
    except RuntimeError as error:
        raise OSError(f"JAX cannot start: {error}") from None
    result = diagnose()
    rows = [
        (
            trial.device,
            trial.case,
            trial.passed,
            trial.finding,
            trial.compiled_as,
            trial.nanoseconds_per_step and f"{trial.nanoseconds_per_step:,.1f}",
        )
        for trial in result.trials
    ]
    failed = dict.fromkeys(trial.device for trial in result.trials if trial.passed is False)
    report(
        result.to_dict(),
        as_json,
        Table([*result.versions.items(), ("cores", result.cores), *result.devices.items()]),
        Table(rows, ("device", "case", "passed", "finding", "compiled as", "ns per step and seed")),
        "Every device works." if result.ok else f"Do not trust results from {', '.join(failed)}.",
        width=130,
    )
    if not result.ok:
        raise typer.Exit(1)
