"""The terms of the energy. Each owns its potential, forces, stress and share of the kernel."""
