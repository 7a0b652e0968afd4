"""From atoms and keywords to a checked plan, before any long work. Start at ``plan.make_plan``."""
