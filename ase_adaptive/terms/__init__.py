"""The terms of the energy. Each owns its potential, forces, stress and share of the kernel.

``model.py`` lists those that the pseudopotentials call for, and ``planning/assembly.py`` the optional ones.
"""
