"""The search for magnetic states: which starts to try, and which states they end in. eV, Å and Bohr magnetons."""
