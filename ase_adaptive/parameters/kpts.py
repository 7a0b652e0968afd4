"""The reader of `kpts`. Each of ASE's forms becomes one of five plain ones.

[4, 4, 4]                                       a Monkhorst-Pack mesh
{"size", "density" or "spacing", ...}           a mesh, with the options "gamma" and "even"
[[0, 0, 0], ...]                                a list of points
{"path", "npoints", ...}                        a band path, to be laid out in the cell of the atoms
{"kpts", "labelseq", "special_points", "cell"}  a BandPath
"""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from ase_adaptive.errors import BadInput
from ase_adaptive.parameters import values


def is_path(kpts: Any) -> bool:
    """Whether a normalised `kpts` is a band path, which is no sampling of the zone."""
    return isinstance(kpts, Mapping) and ("path" in kpts or "labelseq" in kpts)


def read_kpts(value: Any) -> list[Any] | dict[str, Any]:
    value = values.plain(value)
    if hasattr(value, "kpts"):
        value = value.todict() if hasattr(value, "special_points") else {"kpts": value.kpts}
    if isinstance(value, Mapping):
        return _from_dict(value)
    if isinstance(value, Real):
        return _mesh({"density": value})
    if not isinstance(value, list) or not value:
        raise values.expected('a mesh such as (4, 4, 4) or {"density": 5}, a list of points, or a band path', value)
    if not isinstance(values.plain(value[0]), Real):
        return _points(value)
    try:
        return values.three_sizes(value)
    except BadInput as error:
        raise BadInput(f"{error} A mesh is written (4, 4, 4), and a single point [(0, 0, 0)].") from None


def _from_dict(value: Mapping[Any, Any]) -> list[Any] | dict[str, Any]:
    keys = {str(key).lower() for key in value}
    if "labelseq" in keys:
        return _band_path(value)
    if "kpts" in keys:
        return _points(values.entries(value, ["kpts"])["kpts"])
    if "path" in keys:
        return {"path": None} | _options(value, _PATH_OPTIONS)
    return _mesh(value)


def _options(value: Mapping[Any, Any], readers: Mapping[str, values.Reader]) -> dict[str, Any]:
    return {key: readers[key](item) for key, item in values.entries(value, readers).items() if item is not None}


def _mesh(value: Mapping[Any, Any]) -> list[int] | dict[str, Any]:
    mesh = _options(value, _MESH_OPTIONS)
    given = [key for key in ("size", "density", "spacing") if key in mesh]
    if len(given) > 1:
        raise BadInput(f"give either a {given[0]} or a {given[1]}, not both.")
    if not given:
        mesh["size"] = [1, 1, 1]
    return mesh["size"] if list(mesh) == ["size"] else mesh


def _band_path(value: Mapping[Any, Any]) -> dict[str, Any]:
    path = _options(value, _BAND_PATH_PARTS)
    if len(path) < len(_BAND_PATH_PARTS) or len(path["cell"]) != 3:
        raise values.expected(f"a BandPath's dict, with {', '.join(_BAND_PATH_PARTS)}", value)
    return path


def _points(value: Any) -> list[list[float]]:
    what = "an (n, 3) array of finite numbers, in reduced coordinates and without weights"
    try:
        points = np.array(value)
    except (TypeError, ValueError):
        raise values.expected(what, value) from None
    if points.dtype.kind not in "iuf" or points.shape[1:] != (3,) or not points.size or not np.isfinite(points).all():
        raise values.expected(what, value)
    return points.astype(float).tolist()


def _labels(value: Any) -> str:
    if not isinstance(value, str):
        raise values.expected('labels such as "GXWK"', value)
    return str(value)


def _special_points(value: Any) -> dict[str, list[float]]:
    if not isinstance(value, Mapping):
        raise values.expected("a dict from label to point", value)
    return values.keyed(value, str, lambda point: _points([point])[0])


_MESH_OPTIONS: dict[str, values.Reader] = {
    "size": values.three_sizes,
    "density": lambda value: values.positive(value, "a positive density, in points per Å⁻¹"),
    "spacing": lambda value: values.positive(value, "a positive spacing, in Å⁻¹ with 2π included"),
    "gamma": values.flag,
    "even": values.flag,
}
_PATH_OPTIONS: dict[str, values.Reader] = {
    "path": _labels,
    "npoints": lambda value: values.integer(value, 0),
    "density": values.positive,
    "special_points": _special_points,
    "eps": values.positive,
}
_BAND_PATH_PARTS: dict[str, values.Reader] = {
    "kpts": _points,
    "labelseq": _labels,
    "special_points": _special_points,
    "cell": _points,
}
