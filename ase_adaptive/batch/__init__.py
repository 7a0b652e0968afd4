"""Many structures into one database. ``interface.py`` is the way in, and ``driver.py`` the loop."""
