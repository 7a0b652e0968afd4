"""Any LDA, GGA or meta-GGA of libxc, through pylibxc. Lehtola et al., SoftwareX 7, 1 (2018)."""

from dataclasses import dataclass
from difflib import get_close_matches
from types import ModuleType

import numpy as np

from ase_adaptive.errors import BadInput, MissingLibrary
from ase_adaptive.numerics.arrays import Real
from ase_adaptive.xc.functional import DENSITY_FLOOR, POLARISATION_MARGIN, XCResponse, XCValues
from ase_adaptive.xc.r2scan import LEAST_TAU, THOMAS_FERMI

# Where element (i, j) of a symmetric matrix lies in libxc's packed upper triangle, by the size of the matrix.
_PACKED = {1: [[0]], 2: [[0, 1], [1, 2]], 3: [[0, 1, 2], [1, 3, 4], [2, 4, 5]]}
# With one orbital σ = 8ρτ, and noise puts σ on either side. Up to this many times the bound, it counts as within it.
BOUND_MARGIN = 1.001
# Where a lone orbital has no slope, TPSS's τ_W / τ is noise over noise. So τ is at least this share of the gas's.
LEAST_TAU_SHARE = 1e-4


@dataclass(frozen=True)
class LibxcSum:
    """A sum of libxc functionals. It holds names only: a handle is cheap to make, and cannot be pickled."""

    parts: tuple[str, ...]

    @property
    def name(self) -> str:
        return "+".join(self.parts)

    @property
    def uses_gradient(self) -> bool:
        return any(part.startswith(("GGA", "MGGA")) for part in self.parts)

    @property
    def uses_tau(self) -> bool:
        return any(part.startswith("MGGA") for part in self.parts)

    def evaluate(self, rho: Real, sigma: Real | None = None, tau: Real | None = None) -> XCValues:
        rho = np.where(rho > DENSITY_FLOOR, rho, 0.0)
        energy, d_rho = np.zeros(rho.shape[1]), np.zeros(rho.shape)
        d_sigma, d_tau = np.zeros((2 * len(rho) - 1, rho.shape[1])), np.zeros(rho.shape)
        for part in self.parts:
            values = _first_derivatives(part, rho, sigma, tau)
            if not _is_exchange(part):
                _bound_minority(values, part, rho, sigma, tau)
            energy += values["zk"][0] * rho.sum(axis=0)
            d_rho += values["vrho"]
            d_sigma += values.get("vsigma", 0.0)
            d_tau += values.get("vtau", 0.0)
        return XCValues(energy, d_rho, d_sigma if self.uses_gradient else None, d_tau if self.uses_tau else None)

    def response(
        self,
        rho: Real,
        sigma: Real | None,
        delta_rho: Real,
        delta_sigma: Real | None,
        tau: Real | None = None,
        delta_tau: Real | None = None,
    ) -> XCResponse:
        filled = rho > DENSITY_FLOOR
        rho, delta_rho = rho * filled, delta_rho * filled
        spins, gradients = len(rho), 2 * len(rho) - 1
        delta_d_rho, delta_d_sigma = np.zeros(rho.shape), np.zeros((gradients, rho.shape[1]))
        delta_d_tau = np.zeros(rho.shape)
        for part in self.parts:
            second = _compute(part, rho if _is_exchange(part) else _lift_minority(rho), sigma, tau, second=True)
            delta_d_rho += np.einsum("stn,tn->sn", second["v2rho2"][_PACKED[spins]], delta_rho)
            if "v2sigma2" in second and delta_sigma is not None:
                mixed = second["v2rhosigma"].reshape(spins, gradients, -1)
                delta_d_rho += np.einsum("san,an->sn", mixed, delta_sigma)
                delta_d_sigma += np.einsum("san,sn->an", mixed, delta_rho)
                delta_d_sigma += np.einsum("abn,bn->an", second["v2sigma2"][_PACKED[gradients]], delta_sigma)
            if "v2tau2" in second and delta_sigma is not None and delta_tau is not None:
                delta_d_tau += np.einsum("stn,tn->sn", second["v2tau2"][_PACKED[spins]], delta_tau)
                for key, delta, total in (
                    ("v2rhotau", delta_rho, delta_d_rho),
                    ("v2sigmatau", delta_sigma, delta_d_sigma),
                ):
                    mixed = second[key].reshape(len(delta), spins, -1)
                    total += np.einsum("asn,sn->an", mixed, delta_tau)
                    delta_d_tau += np.einsum("asn,an->sn", mixed, delta)
        return XCResponse(
            delta_d_rho, delta_d_sigma if self.uses_gradient else None, delta_d_tau if self.uses_tau else None
        )


def from_libxc(parts: tuple[str, ...]) -> LibxcSum:
    """The sum of the named functionals, once each is known to be one that we can use."""
    functional = LibxcSum(parts)
    pylibxc = _import_pylibxc(functional.name)
    flags = pylibxc.flags
    needed = flags.XC_FLAGS_HAVE_EXC | flags.XC_FLAGS_HAVE_VXC | flags.XC_FLAGS_3D
    for part in parts:
        if parts.count(part) > 1:
            raise BadInput(f"xc={functional.name!r} names {part} twice. Name each part once.")
        if pylibxc.util.xc_functional_get_number(part.lower()) < 0:
            known = [name.upper() for name in pylibxc.util.xc_available_functional_names()]
            nearest = get_close_matches(part, [name for name in known if not name.startswith("HYB")], 1, 0.0)
            raise BadInput(f"libxc has no functional {part!r}. Did you mean {nearest[0]!r}?")
        handle = pylibxc.LibXCFunctional(part.lower(), 1)
        if handle.get_kind() == flags.XC_KINETIC or handle.get_flags() & needed != needed:
            raise BadInput(
                f"{part} gives no exchange-correlation energy in three dimensions. Choose another, such as PBE."
            )
        if handle.get_flags() & flags.XC_FLAGS_NEEDS_LAPLACIAN:
            raise BadInput(
                f"{part} needs the Laplacian of the density, which is not implemented. Choose a meta-GGA that needs "
                "only the kinetic energy density, such as r2SCAN."
            )
        if handle.get_flags() & flags.XC_FLAGS_VV10:
            raise BadInput(f'{part} needs nonlocal correlation. Add dispersion="d3bj" or "d4" to a plain GGA instead.')
        if not handle.get_flags() & flags.XC_FLAGS_HAVE_FXC:
            raise MissingLibrary(f"This libxc has no second derivatives of {part}. Install conda-forge's pylibxc.")
    return functional


def _import_pylibxc(name: str) -> ModuleType:
    try:
        import pylibxc
    except (ImportError, OSError) as error:  # OSError: the bindings are there, and the C library is not
        raise MissingLibrary(
            f"xc={name!r} needs pylibxc, which cannot be imported ({error}). Install it with "
            "`conda install -c conda-forge pylibxc`, or choose a built-in functional such as PBE."
        ) from error
    return pylibxc


def _first_derivatives(part: str, rho: Real, sigma: Real | None, tau: Real | None) -> dict[str, Real]:
    """For a meta-GGA, σ is cut back to its exact bound 8ρτ, which a Fourier series that is cut off can break.

    σ↑↓ shrinks with both spins, so that the three are still products of gradients. libxc would cut too, but without
    that and without the chain rule, so its potential would not be the derivative of its energy.
    """
    if not part.startswith("MGGA") or sigma is None or tau is None:
        return _compute(part, rho, sigma, tau)
    positive, own = np.maximum(tau, 0), np.maximum(sigma[::2], np.finfo(float).tiny)
    bound, cut = 8 * rho * positive, sigma.copy()
    is_cut = sigma[::2] > BOUND_MARGIN * bound
    factors = np.where(sigma[::2] > bound, np.minimum(bound, own) / own, 1.0)
    cut[::2] *= factors
    cut[1::2] *= factors.prod(axis=0)
    values = _in_thin_densities(part, rho, cut, positive)
    d_sigma = values["vsigma"]
    across = d_sigma[1] * (sigma[1] * is_cut / own) * factors[::-1] if len(rho) == 2 else 0.0
    by_bound = 8 * is_cut * (d_sigma[::2] + across)
    values["vrho"] += by_bound * positive
    values["vtau"] = (values["vtau"] + by_bound * rho) * (tau >= 0)
    d_sigma[::2] = np.where(is_cut, -across * factors, d_sigma[::2])
    d_sigma[1::2] *= factors.prod(axis=0)
    return values


def _in_thin_densities(part: str, rho: Real, sigma: Real, tau: Real) -> dict[str, Real]:
    """There τ − τ_W fades, so that the denominator of α levels off as in the built-in r2SCAN. And τ has a floor."""
    safe = np.maximum(rho, DENSITY_FLOOR)
    uniform, weizsaecker = THOMAS_FERMI * (len(rho) * safe) ** (5 / 3), sigma[::2] / (8 * safe)
    share = uniform / np.hypot(uniform, LEAST_TAU)
    faded, least = weizsaecker + share * (tau - weizsaecker), LEAST_TAU_SHARE * uniform / share
    values = _compute(part, rho, sigma, np.maximum(faded, least))
    by_faded, by_least = values["vtau"] * (faded >= least), values["vtau"] * (faded < least)
    values["vrho"] += by_faded * (1 - share) * (5 / 3 * share * (1 + share) * (tau - weizsaecker) - weizsaecker) / safe
    values["vrho"] += by_least * 5 / 3 * share**2 * least / safe
    values["vsigma"][::2] += by_faded * (1 - share) / (8 * safe)
    return values | {"vtau": by_faded * share}


def _bound_minority(values: dict[str, Real], part: str, rho: Real, sigma: Real | None, tau: Real | None) -> None:
    """Give a channel that is all but empty the derivatives that it has at the margin of polarisation."""
    lifted = _lift_minority(rho)
    starved = lifted > rho
    if not (points := starved.any(axis=0)).any():
        return
    entries = {"vrho": starved}
    if part.startswith("MGGA") and sigma is not None and tau is not None:
        # What is added has the shape of the majority, since a gradient of ζ would make TPSS diverge there.
        added = (lifted - rho) / np.maximum(rho[::-1], DENSITY_FLOOR)
        up, down = sigma[::2] + added * (2 * sigma[1] + added * sigma[::-2])
        sigma, tau = np.array([up, sigma[1] + (added * sigma[::-2]).sum(axis=0), down]), tau + added * tau[::-1]
        entries |= {"vtau": starved, "vsigma": np.array([starved[0], points, starved[1]])}
    bounded = _first_derivatives(part, lifted[:, points], *(x if x is None else x[:, points] for x in (sigma, tau)))
    for key, chosen in entries.items():
        values[key][chosen] = bounded[key][chosen[:, points]]


def _compute(part: str, rho: Real, sigma: Real | None, tau: Real | None, second: bool = False) -> dict[str, Real]:
    """libxc's arrays for one functional, with the point as the last axis."""
    inputs = {"rho": np.ascontiguousarray(rho.T)}
    handle = _import_pylibxc(part).LibXCFunctional(part.lower(), len(rho))
    if part.startswith(("GGA", "MGGA")):
        if sigma is None:
            raise TypeError(f"{part} needs sigma")
        inputs["sigma"] = np.ascontiguousarray(sigma.T)
    if part.startswith("MGGA"):
        if tau is None:
            raise TypeError(f"{part} needs tau")
        inputs["tau"] = np.ascontiguousarray(np.maximum(tau, 0).T)
    outputs = handle.compute(inputs, do_exc=not second, do_vxc=not second, do_fxc=second)
    return {key: value.reshape(rho.shape[1], -1).T for key, value in outputs.items() if value is not None}


def _is_exchange(part: str) -> bool:
    return part.split("_")[1] == "X"


def _lift_minority(rho: Real) -> Real:
    """The density with 1 − |ζ| raised to the margin, where the minority potential of correlation is still moderate."""
    return np.maximum(rho, 0.5 * POLARISATION_MARGIN * rho.sum(axis=0))
