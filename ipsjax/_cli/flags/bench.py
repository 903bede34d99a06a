"""The flags of `ipsjax bench`."""

from typing import Annotated

from typer import Option

from ..options import AsJson


def bench(
    single: Annotated[
        bool, Option("--float32", help="Compute in float32, as suits a GPU.")
    ] = False,
    repeats: Annotated[int, Option(min=1, help="Warm calls of each side.")] = 15,
    as_json: AsJson = False,
) -> None:
    """Time gradients and compiled calls on this device, beside plain JAX. Takes some minutes.

    \b
    Example:
      ipsjax bench --float32
    """
    # Not through `start`: its caches and compiler flags are not what a user's own program has.
    from ..work.bench import bench

    bench(single, repeats, as_json)
