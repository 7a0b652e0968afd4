"""Rules for the next step of an SCF. They know no physics, and see only ``protocol.py``."""
