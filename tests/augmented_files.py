"""The data sets of gpaw-data, written again as PAW-XML with other shapes and grids, and as ultrasoft and PAW UPF.

Nothing of the package is used, so the files check how it builds its operators as well as its readers. The equations
are those of Kresse and Joubert, Phys. Rev. B 59, 1758 (1999). Hartree and Bohr.
"""

import gzip
from functools import cache
from itertools import combinations_with_replacement
from xml.etree import ElementTree

import gpaw_data
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import spherical_jn

from tests.pseudo_files import block, tag

ROOT_4PI = np.sqrt(4 * np.pi)
STEP = 0.025
WAVES = "ae_partial_wave", "pseudo_partial_wave", "projector_function"
# The attributes of each equation, and its radii.
GRIDS = {
    "r=a*i/(n-i)": ({"a": 0.4, "n": 450}, 0.4 * np.arange(445) / (450 - np.arange(445))),
    "r=a*i/(1-b*i)": ({"a": 0.001, "b": 0.002}, 0.001 * np.arange(493) / (1 - 0.002 * np.arange(493))),
    "r=a*(exp(d*i)-1)": ({"a": 0.001, "d": 0.02}, 0.001 * np.expm1(0.02 * np.arange(510))),
    "r=a*exp(d*i)": ({"a": 1e-4, "d": 0.02}, 1e-4 * np.exp(0.02 * np.arange(620))),
    "r=d*i": ({"d": 0.005}, 0.005 * np.arange(3000)),
}


def gpaw_path(name):
    return gpaw_data.datapath() / f"{name}.PBE.gz"


def gpaw_text(name):
    return gzip.decompress(gpaw_path(name).read_bytes()).decode()


class DataSet:
    """One of gpaw-data on a logarithmic mesh. Waves are times r, and charges times 4πr²."""

    def __init__(self, name):
        self.root = root = ElementTree.fromstring(gpaw_text(name))
        self.symbol, self.states = root.find("atom").get("symbol"), [state.attrib for state in root.iter("state")]
        self.nucleus, self.valence = (float(root.find("atom").get(key)) for key in ("Z", "valence"))
        self.degrees = [int(state["l"]) for state in self.states]
        self.occupations = np.array([float(state.get("f", 0)) for state in self.states])
        self.pairs = list(combinations_with_replacement(range(len(self.states)), 2))
        self.radius = max(float(state["rc"]) for state in self.states)
        self.r = r = np.exp(-7 + STEP * np.arange(2 * int((7 + np.log(30 * self.nucleus)) / STEP / 2) + 1))
        r /= self.nucleus
        self.sphere = int(np.searchsorted(r, 1.1 * self.radius)) // 2 * 2 + 1
        self.true, self.smooth, self.projectors = (r * self.functions(kind, r) for kind in WAVES)
        self.core, self.smooth_core = (
            ROOT_4PI * r**2 * self.functions(f"{kind}_core_density", r)[0] for kind in ("ae", "pseudo")
        )
        inside = np.arange(len(r)) < self.sphere
        self.true_pairs, self.smooth_pairs = (rows[:, None] * rows * inside for rows in (self.true, self.smooth))
        self.same_l = np.equal.outer(self.degrees, self.degrees)

    def functions(self, name, r):
        """Unbound waves grow without limit, so they end at three times the radius of the sphere."""
        grid, rows = self.root.find("radial_grid").attrib, []
        i, a = np.arange(int(grid["iend"]) + 1), float(grid["a"])
        own = a * i / (int(grid["n"]) - i if "n" in grid else 1 - float(grid["b"]) * i)
        unbound = {state["id"] for state in self.states if "n" not in state}
        for element in self.root.iter(name):
            kept = own < (3 * self.radius if element.get("state") in unbound else 60)
            spline = CubicSpline(own[kept], np.array(element.text.split(), float)[kept], extrapolate=False)
            rows.append(np.nan_to_num(spline(r)))
        return np.array(rows)

    def integral(self, values):
        return values @ (self.r * STEP)

    def hartree(self, charge):
        x = np.log(self.r)
        inside, outside = CubicSpline(x, [charge * self.r, charge], axis=1).antiderivative()(x)
        return inside / self.r + outside[-1] - outside

    def shape(self, kind, l):
        """r² g_L, with a moment of 1."""
        x = self.r / self.radius
        if kind == "gauss":
            values = x**l * np.exp(-((self.r / float(self.root.find("shape_function").get("rc"))) ** 2))
        elif kind == "sinc":
            values = x**l * np.sinc(x) ** 2 * (x < 1)
        else:
            zeros = [
                brentq(lambda z: spherical_jn(l, z), z, z + 1)
                for z in range(1, 20)
                if spherical_jn(l, z) * spherical_jn(l, z + 1) < 0
            ]
            first, second = (spherical_jn(l, z * x) / (z * spherical_jn(l, z, True)) for z in zeros[:2])
            values = (first - second) * (x < 1)
        return values * self.r**2 / self.integral(values * self.r ** (l + 2))

    def moments(self, l):
        return self.integral((self.true_pairs - self.smooth_pairs) * self.r**l)

    def zero_potential(self, kind):
        """With another shape it leaves the free atom's potential as it was, and ends with the sphere."""
        values = self.functions("zero_potential", self.r)[0] / ROOT_4PI
        if kind == "gauss":
            return values
        charge = self.occupations @ np.diag(self.moments(0)) - self.valence - self.integral(self.smooth_core)
        values += charge * self.hartree(self.shape("gauss", 0) - self.shape(kind, 0))
        return values * np.maximum(1 - (self.r / self.radius) ** 20, 0) ** 2

    def local(self, kind):
        ion = self.smooth_core - (self.valence + self.integral(self.smooth_core)) * self.shape(kind, 0)
        return self.zero_potential(kind) + self.hartree(ion)

    def true_local(self):
        return self.hartree(self.core) - self.nucleus / self.r

    def coupling(self, kind, ultrasoft=False):
        """D⁰. An ultrasoft one holds the free atom's one-centre potential too, here with Slater's exchange."""
        smooth_pairs = self.smooth_pairs + self.moments(0)[..., None] * self.shape(kind, 0)
        true, smooth = self.true_local(), self.local(kind)
        if ultrasoft:
            for potential, pairs, core in (true, self.true_pairs, self.core), (smooth, smooth_pairs, self.smooth_core):
                charge = np.einsum("i,iir->r", self.occupations, pairs)
                potential += self.hartree(charge) - 1.1 * np.cbrt(3 * abs(charge + core) / (2 * np.pi * self.r) ** 2)
        kinetic = np.array(self.root.find("kinetic_energy_differences").text.split(), float).reshape(self.same_l.shape)
        return (kinetic + self.integral(self.true_pairs * true - smooth_pairs * smooth)) * self.same_l

    def polynomials(self):
        """Vanderbilt's form: one r²Q for all L, and inside a radius for each L three terms in r² that continue it
        with its slope and give the right moment. Returns r²Q, the radii, the terms, and the r²Q^L that they make."""
        r, outer = self.r, self.moments(0)[..., None] * self.shape("sinc", 0)
        radii, terms, charges = self.radius * np.linspace(0.7, 0.9, 2 * max(self.degrees) + 1).round(3), [], []
        for l, radius in enumerate(radii):
            powers, spline = l + 2 + 2 * np.arange(3), CubicSpline(r, outer, axis=-1)
            basis = r ** powers[:, None] * (r < radius)
            matrix = [radius**powers, powers * radius ** (powers - 1), self.integral(basis * r**l)]
            wanted = [spline(radius), spline(radius, 1), self.moments(l) - self.integral(outer * r**l * (r >= radius))]
            terms.append(np.einsum("tc,cij->ijt", np.linalg.inv(matrix), wanted))
            charges.append(terms[-1] @ basis + outer * (r >= radius))
        return outer, radii, np.stack(terms, axis=2), np.array(charges)


data_set = cache(DataSet)


def write_paw_xml(path, name, shape="gauss", grid="r=a*(exp(d*i)-1)"):
    """As in ABINIT's files, the projectors are on a shorter grid."""
    data, (attributes, r) = data_set(name), GRIDS[grid]
    short = int(np.searchsorted(r, 2.2 * data.radius))
    copied = "atom", "xc_functional", "ae_energy", "core_energy", "valence_states", "kinetic_energy_differences"
    text = "".join(ElementTree.tostring(data.root.find(element), "unicode") for element in copied)
    for label, count in ("short", short), ("whole", len(r)):
        text += tag("radial_grid", "", eq=grid, **attributes, istart=0, iend=count - 1, id=label)
    radius = data.root.find("shape_function").get("rc") if shape == "gauss" else data.radius
    text += tag("shape_function", "", type=shape, rc=radius)
    zero = CubicSpline(data.r, data.zero_potential(shape))(np.clip(r, *data.r[[0, -1]]))
    text += tag("zero_potential", block(ROOT_4PI * zero), grid="whole")
    for kind in "ae_core_density", "pseudo_core_density":
        text += tag(kind, block(data.functions(kind, r)[0]), grid="whole")
    for kind, label, radii in zip(WAVES, ("whole", "whole", "short"), (r, r, r[:short]), strict=True):
        for state, values in zip(data.states, data.functions(kind, radii), strict=True):
            text += tag(kind, block(values), state=state["id"], grid=label)
    path.write_text('<?xml version="1.0"?>\n' + tag("paw_dataset", text, version="0.7"))
    return path


def write_ultrasoft(path, name, version=2, charges="polynomials"):
    """In version 2, `charges` may also be "by degree", the same functions with q_with_l. "plain" has one for all L."""
    data = data_set(name)
    outer, radii, terms, by_degree = data.polynomials()
    terms = terms[..., : 0 if charges == "plain" else None]
    if version == 1:
        path.write_text(_upf_v1(data, outer, radii, terms))
        return path
    if charges == "by degree":
        section = _augmentation_v2(data, _by_degree(data, by_degree), q_with_l="T", nqf=0)
    else:
        body = (tag("PP_QFCOEF", block(terms.ravel())) + tag("PP_RINNER", block(radii))) * bool(terms.size)
        body += "".join(tag(f"PP_QIJ.{i + 1}.{j + 1}", block(outer[i, j]), **_indices(i, j)) for i, j in data.pairs)
        section = _augmentation_v2(data, body, q_with_l="F", nqf=terms.shape[-1])
    path.write_text(_upf_v2(data, section))
    return path


def write_paw_upf(path, name, shape="sinc"):
    data = data_set(name)
    lmax = 2 * max(data.degrees)
    moments = np.array([data.moments(l) for l in range(lmax + 1)])
    charges = [moments[l, ..., None] * data.shape(shape, l) for l in range(lmax + 1)]
    body = tag("PP_MULTIPOLES", block(moments.ravel())) + _by_degree(data, charges)
    sphere = {"cutoff_r": data.radius, "cutoff_r_index": data.sphere, "augmentation_epsilon": 1e-12, "l_max_aug": lmax}
    section = _augmentation_v2(data, body, q_with_l="T", nqf=0, shape="BESSEL", **sphere)
    waves = "".join(
        tag(f"{kind}.{i + 1}", block(row), index=i + 1, l=data.degrees[i])
        for kind, rows in (("PP_AEWFC", data.true), ("PP_PSWFC", data.smooth))
        for i, row in enumerate(rows)
    )
    core = tag("PP_AE_NLCC", block(data.core / (4 * np.pi * data.r**2)))
    atom = tag("PP_OCCUPATIONS", block(data.occupations)) + core + tag("PP_AE_VLOC", block(2 * data.true_local()))
    waves = tag("PP_FULL_WFC", waves, number_of_wfc=len(data.states))
    path.write_text(_upf_v2(data, section, shape, waves, tag("PP_PAW", atom, paw_data_format=2, core_energy=0.0)))
    return path


def _indices(i, j):
    return {"first_index": i + 1, "second_index": j + 1, "composite_index": j * (j + 1) // 2 + i + 1}


def _by_degree(data, charges):
    return "".join(
        tag(f"PP_QIJL.{i + 1}.{j + 1}.{l}", block(charges[l][i, j]), **_indices(i, j), angular_momentum=l)
        for i, j in data.pairs
        for l in range(abs(data.degrees[i] - data.degrees[j]), data.degrees[i] + data.degrees[j] + 1, 2)
    )


def _augmentation_v2(data, body, **attributes):
    overlap = tag("PP_Q", block((data.moments(0) * data.same_l).ravel()))
    return tag("PP_AUGMENTATION", overlap + body, **attributes, nqlc=2 * max(data.degrees) + 1)


def _orbitals(data):
    return [
        (state["n"] + "SPDF"[l], l, f, float(state["e"]), wave)
        for state, l, f, wave in zip(data.states, data.degrees, data.occupations, data.smooth, strict=True)
        if "n" in state
    ]


def _common_sections(data, shape, **mesh):
    """Those before the projectors, and the density of the free atom."""
    r, charge = data.r, data.smooth**2 + np.diag(data.moments(0))[:, None] * data.shape(shape, 0)
    text = tag("PP_MESH", tag("PP_R", block(r)) + tag("PP_RAB", block(r * STEP)), **mesh)
    text += tag("PP_NLCC", block(data.smooth_core / (4 * np.pi * r**2))) + tag("PP_LOCAL", block(2 * data.local(shape)))
    return text, tag("PP_RHOATOM", block(data.occupations @ charge))


def _upf_v2(data, augmentation, shape="sinc", waves="", paw=""):
    flag, orbitals, lmax, r = "FT"[bool(paw)], _orbitals(data), max(data.degrees), data.r
    header = (
        f'<PP_HEADER element="{data.symbol}" pseudo_type="{"PAW" if paw else "USPP"}" relativistic="scalar"\n'
        f'is_ultrasoft="T" is_paw="{flag}" is_coulomb="F" has_so="F" has_wfc="{flag}" has_gipaw="F"\n'
        f'core_correction="T" functional="PBE" z_valence="{data.valence}" l_max="{lmax}" l_max_rho="{2 * lmax}"\n'
        f'mesh_size="{len(r)}" number_of_wfc="{len(orbitals)}" number_of_proj="{len(data.states)}"/>\n'
    )
    start, density = _common_sections(data, shape, dx=STEP, mesh=len(r), xmin=-7.0, rmax=r[-1], zmesh=data.nucleus)
    projectors = "".join(
        tag(f"PP_BETA.{i}", block(row), index=i, angular_momentum=l, cutoff_radius_index=data.sphere)
        for i, (l, row) in enumerate(zip(data.degrees, data.projectors, strict=True), 1)
    )
    coupling = tag("PP_DIJ", block(2 * data.coupling(shape, ultrasoft=not paw).ravel()))
    functions = "".join(
        tag(f"PP_CHI.{i}", block(wave), index=i, label=label, l=l, occupation=f, pseudo_energy=2 * energy)
        for i, (label, l, f, energy, wave) in enumerate(orbitals, 1)
    )
    text = header + start + tag("PP_NONLOCAL", projectors + coupling + augmentation) + tag("PP_PSWFC", functions)
    return tag("UPF", text + waves + density + paw, version="2.0.1")


def _upf_v1(data, outer, radii, terms):
    orbitals, coupling, overlap = _orbitals(data), 2 * data.coupling("sinc", True), data.moments(0) * data.same_l
    header = (
        f"0 Version Number\n{data.symbol} Element\nUS Ultrasoft\nT Nonlinear Core Correction\n"
        f" SLA  PW   PBX  PBC    PBE Exchange-Correlation functional\n{data.valence} Z valence\n0.0 Total energy\n"
        f"0.0 0.0 Suggested cutoff\n{max(data.degrees)} Max angular momentum\n{len(data.r)} Number of points\n"
        f"{len(orbitals)} {len(data.states)} Number of Wavefunctions, Number of Projectors\nWavefunctions nl l occ\n"
    ) + "".join(f"{label} {l} {f}\n" for label, l, f, _, _ in orbitals)
    projectors = "".join(
        tag("PP_BETA", f"{i} {l} Beta L\n{data.sphere}\n{block(row[: data.sphere])}")
        for i, (l, row) in enumerate(zip(data.degrees, data.projectors, strict=True), 1)
    )
    triangle = [f"{i + 1} {j + 1} {coupling[i, j]:.13E}\n" for i, j in data.pairs if coupling[i, j]]
    projectors += tag("PP_DIJ", f"{len(triangle)} Number of nonzero Dij\n" + "".join(triangle))
    charges = f"{terms.shape[-1]} nqf\n"
    charges += tag("PP_RINNER", "".join(f"{i} {radius}\n" for i, radius in enumerate(radii, 1))) * bool(terms.size)
    for i, j in data.pairs:
        charges += f"{i + 1} {j + 1} {data.degrees[j]} i j (l(j))\n{overlap[i, j]:.13E} Q_int\n{block(outer[i, j])}"
        charges += tag("PP_QFCOEF", block(terms[i, j].ravel())) * bool(terms.size)
    functions = "".join(f"{label} {l} {f} Wavefunction\n{block(wave)}" for label, l, f, _, wave in orbitals)
    start, density = _common_sections(data, "sinc")
    nonlocal_part = tag("PP_NONLOCAL", projectors + tag("PP_QIJ", charges))
    return tag("PP_HEADER", header) + start + nonlocal_part + tag("PP_PSWFC", functions) + density
