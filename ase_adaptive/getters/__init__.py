"""What can be asked of a finished calculation, in eV and Å. No getter starts an SCF. See docs/properties.md."""
