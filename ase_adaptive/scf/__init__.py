"""The self-consistent field iteration on a Kohn-Sham model: its start, its response and when it stops."""
