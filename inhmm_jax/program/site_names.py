"""The names of sites and learned values, as a stored fit can hold them."""

from collections.abc import Iterable

from inhmm_jax.program.structure import ModelError

_RESERVED = ("num_states", "chain", "draw", "time", "slot", "stick", "state")
UNORDERED = "unordered_"  # begins a site whose elements swap places between draws
UNIDENTIFIED = "unidentified_"  # begins one that the data inform only together with another


def stored_name(name: str) -> str:
    """netCDF and xarray's trees take `/`, which `handlers.scope` puts in names, for a group."""
    return name.replace("/", ".")


def own_dim(name: str, axis: int) -> str:
    return f"{stored_name(name)}_dim_{axis}"


def check_names(names: Iterable[object], kind: str, reserved: Iterable[str] = _RESERVED) -> None:
    seen: dict[str, str] = {}
    for name in names:
        if not isinstance(name, str) or not name.strip("./") or not name.isprintable():
            raise ModelError(f"The {kind} name {name!r} cannot be stored. Use printable text.")
        stem, _, axis = stored_name(name).rpartition("_dim_")
        if name in reserved or (stem and axis.isdigit()):
            raise ModelError(f"The {kind} name {name!r} is used by the result. Rename the {kind}.")
        if (other := seen.setdefault(stored_name(name), name)) != name:
            raise ModelError(
                f"The {kind} names {other!r} and {name!r} are one name in a stored fit. Rename one."
            )
