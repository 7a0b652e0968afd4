"""The bands of GaAs with and without spin-orbit coupling, which splits the top of the valence band."""

from ase.build import bulk
from matplotlib.figure import Figure

from ase_adaptive import AdaptiveDFT

atoms = bulk("GaAs", "zincblende", a=5.65)
# The cutoff and the mesh are lower than the protocol's, to be quick.
atoms.calc = AdaptiveDFT(protocol="fast", ecut=250, kpts={"size": (4, 4, 4), "gamma": True}, txt="spin_orbit_bands.log")
atoms.get_potential_energy()

near_gamma = {"G": [0, 0, 0], "L": [0.125, 0.125, 0.125], "X": [0.125, 0, 0.125]}  # a quarter of the way to each
path = atoms.cell.bandpath("LGX", npoints=31, special_points=near_gamma)
full = round(atoms.calc.get_number_of_electrons() / 2)  # bands without spin
scalar = atoms.calc.fixed_density(kpts=path, nbands=full + 2)
coupled = scalar.fixed_density(spinorbit=True)  # no second SCF, and twice the bands

distances, ticks, _ = path.get_linear_kpoint_axis()
without, with_coupling = (calc.band_structure().energies[0] for calc in (scalar, coupled))
top = without[:, full - 1].max()

figure = Figure(figsize=(5, 5), layout="constrained")
axes = figure.subplots()
axes.plot(distances, without - top, "--", color="black", linewidth=1, zorder=3)[0].set_label("without coupling")
axes.plot(distances, with_coupling - top, color="C1")[0].set_label("with coupling")
axes.set_xticks(ticks, ["L/4", "Γ", "X/4"])
axes.set(xmargin=0, ylim=(-1.5, 1.5), ylabel="energy from the scalar valence band top (eV)", title="GaAs")
axes.legend(loc="lower center")
figure.savefig("spin_orbit_bands.png", dpi=150)

at_gamma = with_coupling[abs(path.kpts).sum(axis=1).argmin()]
print(f"Split-off energy: {at_gamma[2 * full - 1] - at_gamma[2 * full - 5]:.2f} eV. See spin_orbit_bands.png.")
