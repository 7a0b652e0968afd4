"""Calculations that outlive their process: restart files, checkpoints and pickles. See docs/running.md."""
